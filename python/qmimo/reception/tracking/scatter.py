"""How far the equalised symbols lie from the constellation: the sign that a frame needs more than its pilots."""

from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array, Complex2, Flags, Real1, Real2
from qmimo.dsp.jit import brief, routine
from qmimo.dsp.space import reals, reals2
from qmimo.reception.alphabet import Alphabet, Tables, column_mean, interpolated, misses
from qmimo.reception.observation import Span

_BLOCK = 32
# A mean of n squared errors counts as raised at this many times 1/√n over what it is compared with.
_DEVIATIONS = 4.0
# Under this share of the least distance squared, errors are rarer than 1e-9 and nothing needs mending.
_HARMLESS = 1 / 75
# How far the equaliser's predicted error may be off on sound air.
_MODEL_ERROR = 1.4
# The worst of many blocks may be this much, and so many standard deviations, over the mean.
_UNEVEN, _WORST_DEVIATIONS = 1.1, 5.0
# So many blocks tell how much they vary by chance. That is at most so many times as much as with Gaussian errors.
_TELLING_BLOCKS, _MOST_UNSTEADY = 16, 4.0


class Symptoms(NamedTuple):
    """Attributes:
    errors: Wrong decisions are not out of the question.
    growing: The frame ends worse than it begins, as when the channel moves.
    misfit: The frame is worse than the estimate predicts.
    uneven: Some block is far worse than most, as under a burst of interference.
    """

    errors: bool
    growing: bool
    misfit: bool
    uneven: bool


def block_scatter(alphabet: Alphabet, spans: list[Span], count: int | None = None) -> Array:
    """(blocks, users): the mean squared distance of the first ``count`` equalised symbols from their nearest points."""
    own = [span.linear[span.keep] for span in spans]
    return _block_scatter(alphabet.tables, (own[0] if len(own) == 1 else np.concatenate(own))[:count])


@routine
@brief
def _block_scatter(tables: Tables, symbols: Complex2) -> Real2:
    (time, users), squares = symbols.shape, misses(tables, symbols)
    blocks = max(time // _BLOCK, 1)
    result = reals2(blocks, users)
    for block in range(blocks):
        for user in range(users):
            result[block, user] = column_mean(squares[block * time // blocks : (block + 1) * time // blocks], user)
    return result


@routine
def _unsteadiness(scatter: Real2, user: int) -> float:
    """The variance of a block's scatter over its mean squared: that of Gaussian errors, unless neighbours show more.

    They do where most decisions are wrong, and the few symbols far outside the constellation make most of the scatter.
    """
    steps = levels = 0.0
    for block in range(1, len(scatter) if len(scatter) >= _TELLING_BLOCKS else 0):
        steps += (scatter[block, user] - scatter[block - 1, user]) ** 2 / 2
        levels += scatter[block, user] * scatter[block - 1, user]
    return min(max(steps / (levels + 1e-60), 1 / _BLOCK), _MOST_UNSTEADY / _BLOCK)


@routine
@brief
def symptoms(tables: Tables, scatter: Real2, variance: Real1, present: Flags, coarse: bool) -> Symptoms:
    """What `block_scatter` shows, where the equaliser predicted errors of this ``variance``.

    A ``coarse`` ADC has another gain where the signal rises and dies away, so the first and last block are no sign.
    """
    (blocks, users), harmless = scatter.shape, _HARMLESS * tables.spacing**2
    third, relative = max(blocks // 3, 1), reals(blocks, 0.0)
    errors = growing = misfit = False
    growth, chance, counted = 0.0, 0.0, 0
    for user in range(users):
        mean = early = late = worst = 0.0
        for block in range(blocks if present[user] else 0):
            value = scatter[block, user]
            mean, worst = mean + value / blocks, max(worst, value)
            early, late = early + value * (block < third), late + value * (block >= blocks - third)
        if worst > harmless:
            errors, counted, growth = True, counted + 1, growth + late / (early + 1e-30)
            own_chance = 2 * _unsteadiness(scatter[: blocks - third], user) / third  # the variance of late / early
            growing, chance = growing or late > early * (1 + _DEVIATIONS * own_chance**0.5), chance + own_chance
            allowed = interpolated(tables.variances, tables.scatters, _MODEL_ERROR * variance[user])
            misfit |= mean > allowed * (1 + _DEVIATIONS / 2 / (blocks * _BLOCK) ** 0.5)
            for block in range(blocks):
                relative[block] += scatter[block, user] / mean
    if not errors:
        return Symptoms(False, False, False, False)
    growing |= growth > counted + _DEVIATIONS * chance**0.5
    worst = 0.0
    for block in range(coarse, blocks - coarse):
        worst = max(worst, relative[block] / counted)
    return Symptoms(True, growing, misfit, worst > _UNEVEN + _WORST_DEVIATIONS / (counted * _BLOCK) ** 0.5)


def badness(alphabet: Alphabet, scatter: Array) -> float:
    """The mean of the logarithm of `block_scatter`. Past the point where decisions are random, no block is worse."""
    return float(np.mean(np.log(np.clip(scatter, 1e-12, alphabet.spacing**2 / 4))))
