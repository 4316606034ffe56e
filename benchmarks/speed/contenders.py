"""Each way of receiving the same frames. A contender runs once, and gives its seconds a frame and its BER."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import peers
from threadpoolctl import threadpool_limits
from workload import Workload, seconds

import qmimo

Contender = Callable[[], tuple[float, float]]
DECODE = [sys.executable, "-m", "qmimo", "decode", "--json"]


def library(work: Workload, repeats: int, detector: str = "umpa", workers: int | None = None) -> Contender:
    receiver, payloads = qmimo.Receiver(work.link, detector, workers=workers), []
    list(receiver.decode(work.samples))

    def receive() -> None:
        payloads[:] = (packet.payload for frame in receiver.decode(work.chunks(repeats)) for packet in frame.packets)

    return lambda: (seconds(receive) / (repeats * len(work.frames)), work.payload_ber(payloads, repeats))


def command(work: Workload, recording: Path, repeats: int) -> Contender:
    """``qmimo decode --json`` into a file, timed from its first output to its last, which leaves out start-up."""

    def run() -> tuple[float, float]:
        output = recording.with_suffix(".jsonl")
        with output.open("wb") as file, subprocess.Popen([*DECODE, recording], stdout=file) as process:
            while not (first := output.stat()).st_size and process.poll() is None:
                time.sleep(0.02)
        last, lines = output.stat(), output.read_text().splitlines()
        frames = repeats * len(work.frames) * (1 - first.st_size / last.st_size)
        ber = work.payload_ber([bytes.fromhex(json.loads(line)["payload"]) for line in lines], repeats)
        return (last.st_mtime - first.st_mtime) / frames, ber

    return run


def flowgraph(work: Workload, recording: Path, repeats: int, staged: bool = False) -> Contender:
    """capture_source -> receiver, or its four stages, -> a stock message sink, with the buffers that our blocks set."""
    import pmt

    from gnuradio import blocks, gr

    def run() -> tuple[float, float]:
        top, store, source = gr.top_block(), blocks.message_debug(), qmimo.capture_source(str(recording))
        kinds = (qmimo.frame_sync, qmimo.lmmse_estimator, qmimo.packet_detector) if staged else (qmimo.receiver,)
        chain = [kind(work.link, work.antennas) for kind in kinds] + [qmimo.packet_decoder(work.link)] * staged
        top.connect(source, *chain)
        top.msg_connect(chain[-1], "pdus", store, "store")
        elapsed = seconds(top.run)
        pdus = map(store.get_message, range(store.num_messages()))
        payloads = [bytes(pmt.u8vector_elements(pmt.cdr(pdu))) for pdu in pdus]
        return elapsed / (repeats * len(work.frames)), work.payload_ber(payloads, repeats)

    return run


def given_to_peers(work: Workload, path: Path) -> Path:
    """The payloads' samples, with the true channels and noise powers after quantization, and the bits on the air."""
    np.savez(
        path,
        samples=[frame.samples[work.link.payload_start :] for frame in work.frames],
        channels=np.array([frame.channel * frame.scale[:, None] for frame in work.frames], np.complex64),
        noise=np.array([frame.noise_power.mean() for frame in work.frames], np.float32),
        bits=[frame.sent.bits ^ work.link.scrambler for frame in work.frames],
    )
    return path


def numpy_equaliser(given: Path) -> Contender:
    """The better of one BLAS thread and all, since threads can hurt with such small matrices."""
    arrays = dict(np.load(given))

    def run() -> tuple[float, float]:
        with threadpool_limits(1):
            alone = min(peers.measure(peers.numpy_equaliser, arrays) for _ in range(2))
        return min(alone, peers.measure(peers.numpy_equaliser, arrays))

    return run


def sionna_equaliser(python: str, given: Path) -> Contender:
    return lambda: tuple(json.loads(subprocess.check_output([python, peers.__file__, given])))
