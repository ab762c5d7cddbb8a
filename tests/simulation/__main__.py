"""`python -m tests.simulation FIRST [LAST]` runs those seeds."""

import logging
import sys

from tests.simulation.world import simulate

logging.disable()  # Gateways would tell of each silence.
first, last = int(sys.argv[1]), int(sys.argv[-1])
for seed in range(first, last + 1):
    simulate(seed)
print(f"seeds {first} to {last} pass")
