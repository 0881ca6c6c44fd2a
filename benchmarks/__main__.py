"""Runs every benchmark, or those named: `python -m benchmarks posture`."""

import platform
import sys
from importlib import import_module

from threadpoolctl import threadpool_limits

from benchmarks.measure import DATA

NAMES = (
    "posture",
    "in_use",
    "filters",
    "examples",
    "embedded",
    "tracker",
    "firmware",
    "micropython",
    "chains",
    "instruments",
    "accuracy",
)

if not DATA.is_dir():
    sys.exit("the check data are absent; set KINEST_DATA to their folder")
print(f"{platform.platform()}, Python {platform.python_version()}, one core")
for name in sys.argv[1:] or NAMES:
    module = import_module(f"benchmarks.{name}")
    print(f"\n## {name}")
    with threadpool_limits(1):
        for line in module.run():
            print(line, flush=True)
