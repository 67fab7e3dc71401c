"""Run every benchmark, or those named: python -m benchmarks asking fitting"""

import importlib
import sys

from benchmarks.common import show
from duckcube import native

NAMES = (
    "asking",
    "ordinary",
    "following",
    "dashboards",
    "growth",
    "stock_shell",
    "kernel",
    "fitting",
    "updating",
    "interrupting",
    "groups",
    "charts",
    "whole",
    "patent",
    "partition_cost",
    "accuracy",
)

print(native.description)
for name in sys.argv[1:] or NAMES:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"{name}: {module.__doc__.splitlines()[0]}", flush=True)
    show(module.measure())
