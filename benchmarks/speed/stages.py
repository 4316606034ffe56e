"""Where one thread's time goes, against the rate at which the machine multiplies matrices."""

import math
from time import thread_time

import numpy as np
from threadpoolctl import threadpool_limits
from workload import LARGE, RADIO_LARGE, RADIO_SHARED, RADIO_SMALL, SMALL, Workload, seconds, table

from qmimo import Link
from qmimo.link.alone import alone
from qmimo.reception.decoding.detection import run_detector, soft_frame
from qmimo.reception.estimation.estimate import estimate_channel
from qmimo.reception.options import Options
from qmimo.reception.results import decode_packet
from qmimo.reception.stream import FrameStream
from qmimo.reception.tracking.observe import observe

_SEARCHED_ANTENNAS = 16


def cgemm_rate() -> float:
    """Real operations a second, on one thread."""
    matrix = np.ones((1000, 1000), np.complex64)
    with threadpool_limits(1):
        return 8e9 / min(seconds(lambda: matrix @ matrix) for _ in range(5))


def _filter_operations(time: int, taps: int, inputs: int, outputs: int) -> float:
    """Those of overlap-save with blocks of four times the taps: 5·n·log2(n) an FFT, and 8 a multiply-add."""
    size = 2 ** math.ceil(math.log2(4 * taps - 3))
    blocks, fft = math.ceil(time / (size - taps + 1)), 5 * size * math.log2(size)
    return blocks * ((inputs + outputs) * fft + 8 * size * inputs * outputs) + inputs * outputs * fft


def _operations(link: Link, antennas: int) -> list[float]:
    """The least that each stage's filters need. Solvers, tracking and decisions are left out."""
    pilots, symbols, taps, users = link.pilot_length, link.payload_symbols, link.taps, link.users
    return [
        _filter_operations(pilots, 3 * taps, users, min(antennas, _SEARCHED_ANTENNAS)),
        0,
        _filter_operations(pilots, taps, users, antennas),
        _filter_operations(symbols, taps, antennas, users) + _filter_operations(symbols, 2 * taps, users, users),
        _filter_operations(symbols, 2 * taps, users, users),
        0,
    ]


def _times(work: Workload) -> list[float]:
    options, stream = Options(), FrameStream(work.link, work.antennas)
    spent = np.zeros(6)

    def timed(stage: int, function, *arguments):
        start = thread_time()
        result = function(*arguments)
        spent[stage] += thread_time() - start
        return result

    def packets(observation, detection):
        soft = soft_frame(observation, detection, options)
        return [decode_packet(observation.link, *user) for user in zip(soft.llrs, soft.metadata)]

    for frame in work.frames * 2:
        for pending in timed(0, stream.push, frame.samples):
            burst = timed(1, pending.burst)
            link = work.link if burst.user is None else alone(work.link, burst.user)
            observation = timed(3, observe, link, burst, timed(2, estimate_channel, link, burst, options))
            timed(5, packets, observation, timed(4, run_detector, observation, options))
    return list(spent / (2 * len(work.frames)))


def stages(rounds: int) -> None:
    """The share of `cgemm` is given for the cases at one sample per symbol, whose filters `_operations` counts."""
    cases = {"radio-small": RADIO_SMALL, "radio-large": RADIO_LARGE, "radio-shared": RADIO_SHARED}
    cases |= {"paper": LARGE, "small": SMALL}
    names = ["Search", "Front end", "Estimation", "Filters and tracking", "Detection", "LLRs and packets", "All"]
    rate, rows = cgemm_rate(), [[name] for name in names]
    for case in cases.values():
        work = Workload(**case, frames=8)
        with threadpool_limits(1):
            times = np.min([_times(work) for _ in range(rounds + 1)], 0).tolist()
        operations = _operations(work.link, work.antennas)
        for row, time, count in zip(rows, [*times, sum(times)], [*operations, sum(operations)]):
            counted = count and time and work.link.samples_per_symbol == 1
            row.append(f"{time * 1e3:.3g}" + (f" ({count / time / rate:.0%})" if counted else ""))
    title = f"CPU ms per frame on one thread (and the share of `cgemm`'s {rate / 1e9:.0f} Gflop/s)"
    table(title, ["Stage", *cases], rows)
