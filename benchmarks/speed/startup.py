"""How long a user waits before anything happens."""

import os
import subprocess
import time
from pathlib import Path

from contenders import DECODE
from workload import LARGE, Workload, table


def _first_line(command: list, **environment: str) -> float:
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | environment) as process:
        assert process.stdout and process.stdout.readline()
        waited = time.perf_counter() - start
        process.stdout.read()
    return waited


def startup(folder: Path, rounds: int) -> None:
    decode = [*DECODE, Workload(**LARGE, frames=4).record(folder / "short", 1)]
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    rows: list[list[object]] = [
        ["`qmimo decode --help`", f"{min(_first_line([*DECODE, '--help']) for _ in range(rounds)):.2f}"],
        ["First packet, with nothing compiled", f"{_first_line(decode, **cache):.1f}"],
        ["First packet afterwards", f"{min(_first_line(decode, **cache) for _ in range(rounds)):.2f}"],
    ]
    table("Start-up", ["", "Seconds"], rows)
