"""Sustained speed from samples to packets: against the peers, and between the receiver's own options."""

from pathlib import Path

import contenders
from workload import LARGE, SMALL, Workload, median_of, seconds, table

import qmimo
from qmimo.link.packets import unpack


def against_peers(folder: Path, rounds: int, sionna: str | None) -> None:
    for name, case, repeats in (("Large", LARGE, 24), ("Small", SMALL, 256)):
        work = Workload(**case)
        recording, given = work.record(folder / name, repeats), contenders.given_to_peers(work, folder / "given.npz")
        entries = {
            "library, one thread": contenders.library(work, repeats // 2, workers=1),
            "library": contenders.library(work, repeats),
            "`qmimo decode`": contenders.command(work, recording, repeats),
            "NumPy equaliser": contenders.numpy_equaliser(given),
        }
        try:
            entries["flowgraph, `receiver`"] = contenders.flowgraph(work, recording, repeats)
            entries["flowgraph, four stages"] = contenders.flowgraph(work, recording, repeats, staged=True)
        except ImportError:
            print("\nGNU Radio is not installed, so there is no flowgraph.")
        if sionna:
            entries["Sionna's equaliser"] = contenders.sionna_equaliser(sionna, given)
        results = median_of(rounds, entries)
        rows = [
            [label, f"{time * 1e3:.3g}", f"{work.link.frame_samples / time / 1e6:.3g}", f"{ber:.1e}"]
            + [f"{time / results['`qmimo decode`'][0]:.3g}"]
            for label, (time, ber) in results.items()
        ]
        table(f"{name}: {case}", ["", "ms a frame", "MS/s an antenna", "BER", "Time over `decode`'s"], rows)


def options(rounds: int) -> None:
    qam = LARGE | {"modulation": "16qam", "ebn0": 10}
    coded = Workload(**LARGE, coding="ldpc")
    entries = {
        "QPSK": contenders.library(Workload(**LARGE), 4),
        "16-QAM": contenders.library(Workload(**qam), 4),
        "64-QAM": contenders.library(Workload(**qam | {"modulation": "64qam"}), 4),
        "16-QAM, `joint`": contenders.library(Workload(**qam), 1, "joint"),
        "QPSK, LDPC at rate 0.5": contenders.library(coded, 4),
    }
    results = median_of(rounds, entries)
    rows = []
    for label, (time, ber) in results.items():
        base = "16-QAM" if "joint" in label else "QPSK"
        rows.append([label, f"{time * 1e3:.3g}", f"{ber:.1e}", f"{time / results[base][0]:.2f} x {base}"])
    table("Options in the large case, by the library", ["", "ms a frame", "BER", "Time"], rows)

    llrs = [llrs for frame in qmimo.Receiver(coded.link).decode(coded.samples) for llrs in frame.llrs]
    time = min(seconds(lambda: [unpack(coded.link, user) for user in llrs]) for _ in range(rounds)) / len(coded.frames)
    print(f"\nThe LDPC decoder alone takes {time * 1e3:.3g} ms a frame on one thread.")
