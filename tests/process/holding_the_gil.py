"""A child that falls silent in one call, which keeps the GIL and either computes or sleeps for ever."""

import ctypes
import itertools
import sys
import time
from collections import deque

from helios.process import lifeline

if __name__ == "__main__":
    lifeline.hold(int(sys.argv[-1]))
    time.sleep(0.2)
    if "computes" in sys.argv:
        deque(itertools.count(), maxlen=0)
    elif "sleeps" in sys.argv:
        ctypes.PyDLL(None).sleep(600)
    time.sleep(600)
