"""What home-made machinery gains over its plain alternative, in CPU time.

    python benchmarks/machinery.py linker        # about 4 minutes
    python benchmarks/machinery.py fft           # about 2 minutes; needs `pip install rocket-fft`
    python benchmarks/machinery.py baton         # about 2 minutes, by the clock
    python benchmarks/machinery.py allocation    # about 1 minute

But for the baton, each side runs in a process of its own, which puts the alternative in place before anything uses it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numba
import numpy as np

from qmimo.cli.main import main as qmimo_main
from qmimo.cores import available_cores
from qmimo.dsp import baton, first_run, jit

sys.path.insert(0, str(Path(__file__).with_name("speed")))
ROUNDS = 9


def use_plain_numba() -> None:
    """Compile each routine by numba's public decorator, which copies its callees into it."""

    def without_linker(kind):
        def decorate(function):
            routine, dispatcher = kind(function), numba.jit(function, nogil=True, **jit._OPTIONS)
            first_run.ROUTINES.remove(routine)

            def compile_once(_):
                del dispatcher.compile
                compiled = dispatcher.compile(routine.signature)
                dispatcher.disable_compile()
                return compiled

            dispatcher.compile = compile_once
            routine._numba_type_, routine.linked = numba.typeof(dispatcher), True
            routine.entry = lambda arguments: dispatcher(*arguments)
            return routine

        return decorate

    jit.infer_global = lambda *_: None
    jit.routine, jit.pure = without_linker(jit._Routine), without_linker(jit._PureRoutine)


def use_rocket_fft() -> None:
    """Transform the same eight channels by pocketfft, which is SciPy's FFT."""
    from rocket_fft import c2c

    from qmimo.arrays import Complex1
    from qmimo.dsp import fft

    along_time = np.zeros(1, np.int64)

    def transform(forwards: bool):
        def pocketfft(bank: Complex1, start: int, size: int) -> None:
            vectors = bank[start : start + 8 * size].reshape(size, 8)
            c2c(vectors, vectors, along_time, forwards, 1.0, 1)

        pocketfft.__name__ += f"_{forwards}"
        return jit.routine(pocketfft)

    fft.forward, fft.inverse = transform(True), transform(False)


def allocate_at_import() -> None:
    """Once glibc has seen a large array freed, it keeps smaller ones on the heap and spares their page faults."""
    np.empty(30 << 20, np.uint8)


def with_and_without_baton() -> None:
    """`qmimo decode` on all cores. The two ways take turns in this process, since a shared machine's speed wanders."""
    from workload import RADIO_SMALL, SMALL, Timing, Workload, median_of, seconds

    def decode(recording: Path, frames: int, patience: int) -> Timing:
        baton.PATIENCE[0] = patience
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            return Timing(seconds(lambda: qmimo_main(["decode", "--json", str(recording)])) / frames)

    ways = {"as it is": int(baton.PATIENCE[0]), "sleeping on the GIL at once": 0}
    # Strong enough that packets pass, so that no diagnosis is timed.
    for name, case, repeats in (("small", SMALL | {"ebn0": 10}, 64), ("radio-small", RADIO_SMALL, 16)):
        with tempfile.TemporaryDirectory() as folder:
            work = Workload(**case)
            run = partial(decode, work.record(Path(folder, name), repeats), repeats * len(work.frames))
            for way, timing in median_of(5 * ROUNDS, {way: partial(run, ways[way]) for way in ways}).items():
                print(f"{name}, {way}: {1e3 * timing.seconds:.2f} ms per frame", flush=True)


def first_packet() -> None:
    """The wait is that of an idle machine: this process's time, and the helpers' side by side."""
    from workload import LARGE, Workload

    from qmimo import Receiver

    work = Workload(**LARGE, frames=1)
    next(Receiver(work.link).decode(work.samples))
    own, helpers = sum(os.times()[:2]), sum(os.times()[2:4])
    cores = min(available_cores(), first_run.MOST_PROCESSES)
    print(f"first packet: {own + helpers:.0f} s of CPU, and a wait of {own + helpers / cores:.0f} s on {cores} cores")
    decoding()


def decoding() -> None:
    from workload import LARGE, RADIO_SMALL, Workload

    from qmimo import Receiver

    for name, case in (("the paper's case", LARGE), ("radio-small", RADIO_SMALL)):
        work, times = Workload(**case), []
        receiver = Receiver(work.link, workers=1)
        for _ in range(ROUNDS):
            started = time.process_time()
            frames = sum(1 for _ in receiver.decode(work.chunks(2)))
            times.append((time.process_time() - started) / frames)
        print(f"{name}: {1e3 * np.median(times):.2f} ms per frame", flush=True)


# What is measured, what the other side is, and how it is put in place.
PARTS = {
    "linker": (first_packet, "numba's public API", use_plain_numba),
    "fft": (decoding, "pocketfft", use_rocket_fft),
    "allocation": (decoding, "with 30 MB allocated and freed at import", allocate_at_import),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=[*PARTS, "baton"])
    parser.add_argument("--side", choices=("ours", "other"), help="run only this one, in this process")
    arguments = parser.parse_args()
    if arguments.part == "baton":
        return with_and_without_baton()
    measure, title, use_other = PARTS[arguments.part]
    if arguments.side:
        if arguments.side == "other":
            use_other()
        return measure()
    for side in ("ours", "other"):
        print(f"## {title if side == 'other' else 'as it is'}", flush=True)
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | ({"NUMBA_CACHE_DIR": empty} if measure is first_packet else {})
            subprocess.run([sys.executable, __file__, arguments.part, "--side", side], env=environment, check=True)


if __name__ == "__main__":
    main()
