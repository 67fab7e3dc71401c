"""Run every benchmark, or those named: python -m benchmarks asking fitting"""

import importlib
import sys

from benchmarks.common import show

NAMES = ("asking", "fitting", "updating", "groups", "growth", "partition_cost", "accuracy")

for name in sys.argv[1:] or NAMES:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"{name}: {module.__doc__.splitlines()[0]}", flush=True)
    show(module.measure())
