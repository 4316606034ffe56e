"""From the samples of a stream to rows, one for each symbol."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.columns import cut, pick
from qmimo.dsp.jit import as_complex64
from qmimo.link.link import Link
from qmimo.link.pulses import pulse_half
from qmimo.reception.burst import Raw
from qmimo.reception.front_end.filters import filter_bank, rough_filter
from qmimo.reception.front_end.history import History
from qmimo.reception.front_end.kernels import filtered, mean_row, rotate
from qmimo.reception.front_end.tuning import Tuning

# A DC offset of this many times the signal's power would ripple through filters whose instants do not repeat.
_OVERWHELMING_DC = 4.0


class Reader:
    """Keeps the recent samples of a stream, and reads rows from them at any instant.

    Attributes:
        period: Samples per symbol.
        shift: Where the signal lies, in cycles per sample.
        reach: How many samples a row needs on either side.
        filtered: Whether rows are other than the ADC's own samples.
        delays: (antennas,): by how many samples each is late. All that is read is realigned by them.
    """

    def __init__(self, link: Link, antennas: int, tuning: Tuning) -> None:
        self._link, self.period, self._conjugate = link, link.samples_per_symbol, tuning.conjugate
        self.shift = tuning.cycles_per_sample(link.symbol_rate and link.symbol_rate * self.period)
        self.history = History(antennas)
        self.filtered = self.period > 1 or self.shift != 0
        self.reach = pulse_half(link.pulse, link.rolloff, self.period) if self.period > 1 else 0
        self.delays = self._aligned = np.zeros(antennas, int)
        self._earliest = self._latest = 0

    @property
    def end(self) -> int:
        """Every antenna has its samples before this place."""
        return self.history.end - self._latest

    def append(self, chunk: Array) -> None:
        self.history.append(as_complex64(chunk.conj() if self._conjugate else chunk))

    def keep_from(self, time: int) -> None:
        """No row before this instant will be read."""
        self.history.keep_from(time - self.reach + self._earliest)

    def realign(self, delays: Array) -> None:
        self.delays = delays if delays.any() else self._aligned
        self._earliest, self._latest = min(self._earliest, int(delays.min())), int(delays.max())

    def take(self, start: int, count: int, delays: Array | None = None) -> Array:
        """`History.take`, realigned by the present ``delays`` or by these."""
        delays = self.delays if delays is None else delays
        if delays is self._aligned:
            return self.history.take(start, count)
        samples = np.empty((count, len(delays)), np.complex64)
        for delay in set(delays.tolist()):
            np.copyto(samples, self.history.take(start + delay, count), where=delays == delay)
        return samples

    def shift_for(self, centre: float) -> float:
        """The shift that also takes out a carrier offset of ``centre`` radians per symbol."""
        return self.shift + centre / (2 * math.pi * self.period)

    def raw(self, time: float, count: int) -> Raw:
        """The samples behind ``count`` rows, of which the first peaks at ``time`` in samples."""
        start, length = self._span(time, count)
        return Raw(self.take(start, length), time - start, self.period, self.shift)

    def read(self, time: float, count: int, bands: int = 1) -> Array:
        """`rows_of` that stretch of the stream."""
        if not self.filtered:
            return self.take(int(time), count)
        return rows_of(self._link, self.raw(time, count), count, bands)

    def frame(self, time: float, centre: float, delays: Array) -> Callable[[], tuple[Array, Raw | None]] | None:
        """What makes `Burst.samples` and `Burst.raw`, later and on any thread.

        Antennas whose samples end inside the frame are zero. If all do, this is None.
        """
        link = self._link
        start, length = self._span(time, link.frame_symbols)
        samples, spare = self.take(start, length, delays), (link.taps + 1) * self.period
        if delays is not self._aligned or time + link.frame_samples - spare > self.history.end:
            whole = time + delays + link.frame_samples - spare <= self.history.end
            if not whole.any():
                return None
            samples = samples * whole
        return partial(self._frame_rows, samples, time - start, self.shift_for(centre))

    def skim(self, time: float, count: int, antennas: Array, phases: int) -> Array:
        """(count, phases, antennas) rows of some ``antennas``, through a shorter filter that will do for a scan."""
        start, length = self._span(time, count)
        samples = self.take(start, length)
        samples = samples if antennas.tolist() == list(range(samples.shape[1])) else pick(samples, antennas)
        samples = mixed(samples, self.shift, -start, self._troublesome_dc(samples, self.shift))
        if self.period > 1:
            samples = filtered(samples, rough_filter(self._link), time - start, self.period / phases, count * phases)
        return samples.reshape(count, phases, -1)

    def filter(self, samples: Array, first: float, count: int, phases: int = 1) -> Array:
        """(count, phases·antennas) rows of the matched filter on ``samples``, from the instant ``first`` in them."""
        if self.period == 1:
            return cut(samples, round(first), count)
        rows = filtered(samples, filter_bank(self._link)[:1], first, self.period / phases, count * phases)
        return rows.reshape(count, -1)

    def _frame_rows(self, samples: Array, first: float, shift: float) -> tuple[Array, Raw | None]:
        if not self.filtered:
            return samples, None
        raw = Raw(samples, first, self.period, shift, self._troublesome_dc(samples, shift))
        return rows_of(self._link, raw, self._link.frame_symbols), raw

    def _span(self, time: float, count: int) -> tuple[int, int]:
        """The first sample that ``count`` rows from the instant ``time`` need, and how many they need."""
        length = math.ceil((count - 1) * self.period) + 2 * self.reach + 3 if self.reach else count
        return math.floor(time) - self.reach, length

    def _troublesome_dc(self, samples: Array, shift: float) -> Array | None:
        """The DC offset, if the rows would not have it as a constant that estimation can take out."""
        if not shift and self.period == int(self.period):
            return None
        dc = mean_row(samples)
        return dc if shift or (np.abs(dc) ** 2 > _OVERWHELMING_DC * samples[:256].var(0)).any() else None


def by_antenna(delays: Array) -> dict[int, int]:
    """`Burst.delays` from those of a `Reader`."""
    return {antenna: delay for antenna, delay in enumerate(delays.tolist()) if delay}


def mixed(samples: Array, shift: float, origin: float, dc: Array | None = None) -> Array:
    """(samples[m] − dc)·exp(−2πj·shift·(m − origin)), or the very same samples if there is nothing to do."""
    if not shift and dc is None:
        return samples
    return rotate(samples, np.zeros(samples.shape[1], np.complex64) if dc is None else dc, shift, float(origin))


def rows_of(link: Link, raw: Raw, count: int, bands: int = 2) -> Array:
    """``count`` rows as in `Burst`. With one band, they hold the pulse's matched filter alone."""
    samples = mixed(raw.samples, raw.shift, raw.first, raw.dc)
    if link.samples_per_symbol == 1:
        return samples[int(raw.first) :][:count]
    return filtered(samples, filter_bank(link)[:bands], float(raw.first), float(raw.period), count)
