"""Automatic gain for `adc_quantizer`."""

import numpy as np

from qmimo.arrays import Array

_WINDOW = 128
# A change of gain harms the frame that it falls in. So the gain follows a rise of 3 dB, as clipping is costly, but
# only a lasting fall of 12 dB.
_RISE, _FALL, _QUIET_WINDOWS = 2.0, 1 / 16, 1024


class GainControl:
    """Chooses the power for which the ADC's step is set.

    Attributes:
        power: The present setting; 0 until there has been a signal.
    """

    def __init__(self) -> None:
        self.power = 0.0
        self._quiet = 0

    def stretches(self, samples: Array) -> list[tuple[int, float]]:
        """Where in ``samples``, (time, antennas), each setting starts, and its power."""
        length = _WINDOW if self.power else min(_WINDOW, len(samples))
        count = len(samples) // length
        parts = samples[: count * length].view(np.float32).reshape(count, 2 * length * samples.shape[1])
        levels = np.nan_to_num(2 * np.square(parts, dtype=float).mean(axis=1), posinf=0)
        # The window in which a burst starts is only partly loud, so the next one is heeded too.
        levels[:-1] = np.maximum(levels[:-1], levels[1:])
        settings = {0: self.power}
        for window, level in enumerate(levels.tolist()):
            self._quiet = self._quiet + 1 if 0 < level < _FALL * self.power else 0
            if level > _RISE * self.power or self._quiet > _QUIET_WINDOWS:
                settings[window * length] = self.power = level
        return list(settings.items())
