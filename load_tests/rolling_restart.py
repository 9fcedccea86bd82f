"""How long barriers take, under a stream, while three Kafka nodes restart one after another.

python -m load_tests.rolling_restart [--rounds N]
"""

import argparse
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.broker import LocalBrokers
from tests.replicated.scene import replicated_scene

GOAL_S = 15.0
SETTLE_S = 5.0  # what the last restart sets off may come after it


def measure(rounds: int) -> list[list[float]]:
    """For each round, the seconds of every barrier, with the client's retries."""
    with (
        tempfile.TemporaryDirectory() as name,
        LocalBrokers(Path(name, "brokers")) as brokers,
        replicated_scene(Path(name, "scene"), brokers) as scene,
        ThreadPoolExecutor(1) as pool,
    ):

        def restart() -> None:
            brokers.restart_in_turn()
            time.sleep(SETTLE_S)

        seconds: list[list[float]] = [[] for _ in range(rounds)]
        for taken in seconds:
            restarting = pool.submit(restart)
            while not restarting.done():
                began = time.monotonic()
                scene.client.barrier(timeout_s=120)
                taken.append(time.monotonic() - began)
                time.sleep(0.05)
            restarting.result()
        scene.check()  # quick barriers before wrong answers would not count
        return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3, help="how often every node restarts")
    results = measure(parser.parse_args().rounds)
    print("| Round | Barriers | Median | Longest |\n| --- | ---: | ---: | ---: |")
    for number, each in enumerate(results, 1):
        print(f"| {number} | {len(each)} | {statistics.median(each):.2f} s | {max(each):.1f} s |")
    if max(map(max, results)) > GOAL_S:
        sys.exit(f"a barrier took more than {GOAL_S:g} s")
