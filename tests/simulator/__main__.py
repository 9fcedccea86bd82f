"""`make simulate`: runs any number of seeds, and counts what happened in them."""

import argparse
import logging
from collections import Counter

from tests.simulator.model_world import simulate_models
from tests.simulator.world import simulate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--first", type=int, default=0)
parser.add_argument("--seeds", type=int, default=1000)
parser.add_argument(
    "--models", help="runs histories for models of the whole graph: random, pyg, or a name in the zoo"
)
arguments = parser.parse_args()

logging.disable(logging.ERROR)  # the faults are on purpose
seen = Counter()
for done, seed in enumerate(range(arguments.first, arguments.first + arguments.seeds), 1):
    seen += simulate_models(seed, arguments.models) if arguments.models else simulate(seed)
    if done % 100 == 0:
        print(f"{done} seeds passed", flush=True)
print(*(f"{times:>10,}  {event}" for event, times in sorted(seen.items())), sep="\n")
print(f"all {arguments.seeds:,} seeds passed")
