"""The first stage of the search: a cheap test of every delay, which proposes the places that are worth a close look.

A *bank* correlates templates with either the antennas' lag products, which finds pilots at any carrier offset, or the
antennas themselves, which finds any pilots that have next to no offset.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import as_complex64
from qmimo.dsp.space import scratch
from qmimo.link.alone import alone
from qmimo.link.link import Link
from qmimo.reception.search.cleaning import Cleaner
from qmimo.reception.search.scan_kernels import Bank, bank_spectra, raise_heights, summits
from qmimo.reception.search.score import tap_weights
from qmimo.reception.search.signature import LAG_GROUP, is_regular, is_short, signatures

# By how many standard deviations a delay must stand out. Short pilots cannot stand out by much.
_DEVIATIONS, _DEVIATIONS_IF_SHORT = 4.3, 3.7
# One antenna's lag products are far from normal, so they need so many more. Short pilots get `Scan.telling` instead.
_MORE_FOR_ONE, _HIGHER_FOR_ONE = 0.9, 0.6
# The symbol SINR, for each bit of a symbol, from which a code of rate 1/2 decodes.
_DECODABLE_SINR = 0.7
# Correlations with so much energy over the noise's, and one more for each lag, pass the threshold 99 times in 100.
_ENOUGH_ENERGY = 32.0
# The scan's filter is centred on no user and timed to none. At worst, lag products keep this share of their energy.
_OFF_CENTRE = 0.5
_MOST_LAGS = 32
# To pick out this share of the antennas takes as long as to scan the others too.
_NEARLY_ALL = 0.75
# Longer blocks overlap less, and up to this size their spectra still fit a core's cache.
_CACHED_SIZE = 2048
# A strong frame raises hundreds of delays. With regular pilots, only the highest in this share of their length counts.
_ONE_PEAK = 1 / 16


class Peak(NamedTuple):
    """Attributes:
    delay: In symbols.
    height: 0 for noise on average, and 1 at the threshold.
    user: Whose pilots stand out, on a staggered link.
    cleaner: That through which it was seen, under interference.
    """

    delay: float
    height: float
    user: int = 0
    cleaner: Cleaner | None = None


def weakest_share(link: Link, antennas: int) -> float:
    """The share of an antenna's power that a user needs to be decoded, if its channel is learnt from the pilots."""
    sinr = _DECODABLE_SINR * link.bits_per_symbol * (min(2 * link.code_rate, 1) if link.coding == "ldpc" else 1)
    tap_gain = link.pilot_length * np.sum(link.tap_powers.mean(1) ** 2)
    # The root of  antennas·snr · tap_gain·snr / (1 + tap_gain·snr) = sinr.
    snr = sinr / (2 * antennas) * (1 + math.sqrt(1 + 4 * antennas / (sinr * tap_gain)))
    return snr / (1 + snr)


def spread(count: int, antennas: int) -> Array:
    """``count`` antennas, or all if there are fewer, evenly over the array."""
    return np.arange(min(count, antennas)) * antennas // min(count, antennas)


class Scan:
    """Tests ``hop`` delays at a time, which takes ``overlap`` more rows. Staggered users are each tested alone.

    Attributes:
        antennas: Those that it needs.
        phases: At how many instants in each symbol it needs them.
        telling: A peak under this height is too common in noise to be worth a look for its height alone.
    """

    def __init__(self, link: Link, antennas: int, wide: bool) -> None:
        """``wide`` is whether carrier offsets may be too large for a plain correlation with the pilots."""
        lines = [alone(link, user) for user in range(link.users)] if link.staggered else [link]
        profile, short, regular = link.tap_powers.mean(1), is_short(lines[0]), all(map(is_regular, lines))
        each = link.pilot_length * weakest_share(link, antennas) ** 2 * float(profile @ profile)  # lag and antenna
        if wide and link.samples_per_symbol > 1 and link.coding == "ldpc":  # only a code has a use for such frames
            each *= _OFF_CENTRE
        groups = math.ceil(_ENOUGH_ENERGY / max(each * antennas - 1, 1e-3) / LAG_GROUP)
        lags = LAG_GROUP * max(1, min(groups, min(_MOST_LAGS, link.pilot_length // 2) // LAG_GROUP))
        enough = 8 * max(2, math.ceil((_ENOUGH_ENERGY / lags + 1) / each / 8))
        self.antennas = spread(enough if enough < _NEARLY_ALL * antennas else antennas, antennas)
        self.phases = 2 if short and link.samples_per_symbol > 1 else 1
        self._banks = _banks(link, lags, wide, short, regular)
        self.hop, self.overlap = self._banks[0].hop, self._banks[0].size + lags - self._banks[0].hop
        self._lines, self.telling = len(lines), 1 + short * _HIGHER_FOR_ONE / antennas
        self._one_peak = int(_ONE_PEAK * link.pilot_length) // 2 * regular
        deviations, users = _DEVIATIONS_IF_SHORT if short else _DEVIATIONS + _MORE_FOR_ONE / antennas, lines[0].users
        looks = [(bank.lags or len(self.antennas)) / float(bank.weights @ bank.weights) for bank in self._banks]
        # All users together stand out best, unless most are silent.
        self._excesses = [(_excess(each * users, deviations), _excess(each, deviations + 0.5)) for each in looks]

    def peaks(self, rows: Array, first: int = 0) -> list[Peak]:
        """What stands out in (whole hops + overlap, phases, antennas) ``rows``, which begin at the delay ``first``."""
        heights = np.zeros((rows.shape[1], self._lines, len(rows) - self.overlap), np.float32)
        for phase in range(len(heights)):
            for bank, excess in zip(self._banks, self._excesses):
                raise_heights(bank, as_complex64(rows[:, phase]), excess, heights[phase])
        found = summits(heights, self.hop, self._one_peak).tolist()
        return [Peak(first + delay, height, int(line)) for delay, height, line in found]


def _excess(looks: float, deviations: float) -> float:
    """The mean of so many exponential variables exceeds 1 by this as rarely as a normal one does its ``deviations``."""
    return (1 - 1 / (9 * looks) + deviations / (3 * math.sqrt(looks))) ** 3 - 1  # Wilson and Hilferty


@lru_cache(maxsize=8)
def _banks(link: Link, lags: int, wide: bool, short: bool, regular: bool) -> list[Bank]:
    span = link.pilot_length + link.taps - 1
    size = max(512, 1 << (2 * span).bit_length())
    if size <= 3 * span and 2 * size <= min(_CACHED_SIZE, link.frame_symbols):  # a longer one would keep frames waiting
        size *= 2
    weights = tap_weights(link)

    def products(pilots: Array) -> Array:
        signature = signatures(pilots, lags)
        return signature - signature.mean(0) * regular  # so that no steady signal, such as a tone, can match

    def profiled(pilots: Array) -> Array:
        """Each tap adds its own power, with no phase, so a template can hold the whole profile."""
        signature = products(pilots)
        spectra = np.fft.fft(signature, span, axis=0) * np.fft.fft(weights, span)[:, None, None]
        return np.fft.ifft(spectra, axis=0) * signature.any(0)

    def bank(template_of: Callable[[Array], Array], lags: int, weights: Array) -> Bank:
        spectra = []
        for user in range(link.users):  # all at once, long pilots would take gigabytes
            template = template_of(link.pilots[:, [user]])
            energy = np.sum(np.abs(template) ** 2, axis=0, keepdims=True)
            share = (energy > 0) / np.maximum(energy * np.sum(energy > 0), 1e-30)
            spectra.append(bank_spectra(template * np.sqrt(share * (1 if lags else LAG_GROUP)), size))
        joined = np.concatenate(spectra, out=scratch(link.users * len(spectra[0])))
        return Bank(joined, link.users, lags, len(template), size, size - span + 1, weights)

    banks = [bank(profiled, lags, np.ones(1))] if wide else []
    if wide and short and link.taps > 1:
        banks.append(bank(products, lags, np.ones(1)))  # a channel of one path would not stand out otherwise
    if not (wide and regular):
        banks.append(bank(lambda pilots: np.repeat(pilots[..., None], LAG_GROUP, axis=2), 0, weights))
    return banks
