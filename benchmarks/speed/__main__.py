"""Time the receiver and its peers in one run, and print the tables of docs/performance.md.

.venv/bin/python benchmarks/speed [--sionna PATH/TO/sionna-venv/bin/python] [SECTION ...]
"""

import argparse
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from growth import length_growth, time_growth
from stages import stages
from startup import startup
from throughput import against_peers, options

from qmimo.cores import available_cores

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("sections", nargs="*", help="peers, options, stages, growth, length, startup (default: all)")
parser.add_argument("--sionna", metavar="PYTHON", help="the interpreter of an environment that has sionna-no-rt")
parser.add_argument("--rounds", type=int, default=5, help="how often each is timed (default: 5)")
arguments = parser.parse_args()

with tempfile.TemporaryDirectory() as name:
    folder, rounds = Path(name), arguments.rounds
    sections = {
        "peers": lambda: against_peers(folder, rounds, arguments.sionna),
        "options": lambda: options(rounds),
        "stages": lambda: stages(rounds),
        "growth": lambda: time_growth(rounds),
        "length": lambda: length_growth(folder),
        "startup": lambda: startup(folder, rounds),
    }
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section is called {unknown.pop()!r}")
    libraries = ", ".join(f"{package} {version(package)}" for package in ("numpy", "scipy", "numba"))
    print(f"{available_cores()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}")
    for section in arguments.sections or sections:
        sections[section]()
