"""The samples around one place where a frame may start."""

import math

import numpy as np

from qmimo.arrays import Array, Complex2, Real1, Whole1
from qmimo.dsp.columns import normalise, pick
from qmimo.dsp.jit import brief, routine
from qmimo.dsp.lanes import flat
from qmimo.reception.front_end.reader import Reader, mixed
from qmimo.reception.search.cleaning import Cleaner


class Excerpt:
    """Some ``antennas`` for ``count`` symbols from the instant ``time``, without DC and at unit power.

    Attributes:
        centre: The carrier offset, in radians per symbol, on which the pulse's filter is centred.
    """

    def __init__(self, reader: Reader, antennas: Array | Cleaner, time: float, count: int) -> None:
        """A cleaner stands for its antennas, and is applied to all rows."""
        self.cleaner = antennas if isinstance(antennas, Cleaner) else None
        self._reader, self._start, self.centre = reader, math.floor(time) - reader.reach, 0.0
        samples = reader.take(self._start, math.ceil(count * reader.period) + 2 * reader.reach)
        self._centred, powers = _centred(samples, antennas.antennas if isinstance(antennas, Cleaner) else antennas)
        if self.cleaner:  # which knows the antennas at their own levels
            self._centred *= np.sqrt(powers, dtype=np.float32)
        self._samples = mixed(self._centred, reader.shift, 0.0)

    def tune(self, centre: float) -> None:
        if centre != self.centre:
            self.centre, self._samples = centre, mixed(self._centred, self._reader.shift_for(centre), 0.0)

    def rows(self, time: float, count: int, phases: int = 1) -> Array:
        """(count, phases·antennas) rows of the pulse's matched filter, at ``phases`` even steps through each symbol."""
        reader, first = self._reader, time - self._start
        if not self.cleaner:
            return reader.filter(self._samples, first, count, phases)
        # A tone that is fitted to a few rows would take much of the pilots with it.
        available = max(int((len(self._samples) - reader.reach - first) / reader.period), count)
        return self.cleaner.apply(reader.filter(self._samples, first, available, phases), self.centre)[:count]


@routine
@brief
def _centred(samples: Complex2, antennas: Whole1) -> tuple[Complex2, Real1]:
    """`normalise` of some ``antennas``. Exact zeros at either end stay: less the mean, they could match pilots."""
    rows = pick(samples, antennas)
    values, first, last = flat(rows), 0, rows.size - 1
    while first < last and values[first] == 0:
        first += 1
    while first < last and values[last] == 0:
        last -= 1
    return rows, normalise(rows[first // len(antennas) : last // len(antennas) + 1], True)
