"""What the receiver needs to know about a link's pilots, worked out once."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qmimo.arrays import Array, Complex2, Complex3, Real1, Real2
from qmimo.dsp.filters import correlate
from qmimo.dsp.jit import as_complex64, brief, routine
from qmimo.dsp.space import reals, scratch2
from qmimo.link.link import Link
from qmimo.reception.estimation.regressors import gram_rows

# Pilots are weak if a least-squares fit to them adds more than this share to the noise. The default ones add 0.25.
_MOST_ERROR = 0.4
# Fewer pilots than this are weak anyway, as they tell the noise and the carrier badly.
_ENOUGH_PILOTS = 64
_MOST_EXAMINED_TAPS = 128
# The share of the power that a first fit spreads evenly over the taps.
_SPREAD = 0.2


class Training(NamedTuple):
    """Known symbols, (time, users), as a regressor for ``taps`` taps from the first ``rows`` rows that they reach."""

    symbols: Complex2
    taps: int
    rows: int
    gram: Complex3
    energy: Real1


class Pilots(NamedTuple):
    """Attributes:
    still: The pilots as sent. Its rows are those at the start of a frame that hold no payload.
    centre: (users,): the time about which each user's pilot energy is balanced.
    spread: (users,): Σ (time − centre)²·|pilot|².
    profile: (taps, users): the link's.
    cautious_prior: The same with some power on every tap in case it is wrong, summing to 1 over all users.
    offset_range: The offset, in radians per symbol, that turns them by half a cycle. A coarse search leaves no more.
    """

    still: Training
    centre: Real1
    spread: Real1
    profile: Real2
    cautious_prior: Real2
    offset_range: float


@lru_cache(maxsize=8)
def pilots_of(link: Link) -> Pilots:
    rows = link.pilot_length + min(link.guard, link.taps - 1)
    time, power = np.arange(link.pilot_length)[:, None], np.abs(link.pilots).astype(float) ** 2
    centre, profile = (time * power).sum(0) / power.sum(0), np.array(link.tap_powers, float, order="C")
    return Pilots(
        still=training_on(as_complex64(link.pilots), link.taps, rows),
        centre=centre,
        spread=((time - centre) ** 2 * power).sum(0),
        profile=profile,
        cautious_prior=((1 - _SPREAD) * profile + _SPREAD / link.taps) / link.users,
        offset_range=math.pi / link.pilot_length,
    )


@routine
def training_on(symbols: Complex2, taps: int, rows: int) -> Training:
    gram, energy = correlate(symbols, symbols, 2 * taps - 1, 1 - taps), reals(symbols.shape[1], 0.0)
    for user in range(len(energy)):
        energy[user] = gram[taps - 1, user, user].real
    return Training(symbols, taps, rows, gram, energy)


@routine
@brief
def turned(pilots: Complex2, offsets: Real1) -> Complex2:
    """The pilots as they arrive with these offsets, in radians a symbol, and no rotation at their middle."""
    time, users = pilots.shape
    symbols = scratch2(time, users)
    for user in range(users):
        first, turn = offsets[user] * (1 - time) / 2, complex(math.cos(offsets[user]), math.sin(offsets[user]))
        phasor = complex(math.cos(first), math.sin(first))
        for row in range(time):
            symbols[row, user] = pilots[row, user] * phasor
            phasor *= turn
    return symbols


@routine
def rotated(still: Training, offsets: Real1) -> Training:
    """The training on the `turned` pilots."""
    for offset in offsets:
        if offset != 0:
            return training_on(turned(still.symbols, offsets), still.taps, still.rows)
    return still


def with_slopes(symbols: Array) -> Array:
    """(time, users) ``symbols``, and beside them the same times a ramp of unit power that is zero in the middle.

    Taps fitted to both are a value and a slope for each tap of a channel that changes linearly.
    """
    return as_complex64(np.concatenate([symbols, symbols * ramp(np.arange(len(symbols)), len(symbols))[:, None]], 1))


def ramp(time: Any, length: int) -> Any:
    """The ramp of `with_slopes` for ``length`` symbols, at any ``time`` from the first."""
    return (time - (length - 1) / 2) * (12**0.5 / length)


@lru_cache(maxsize=8)
def are_weak(link: Link, bands: int = 1) -> bool:
    """Whether the pilots are so short or repetitive that the payload's decisions can tell much more of the channel.

    A signal that is split between two ``bands`` of rows meets the error of both.
    """
    unknowns, rows, most = link.taps * link.users, pilots_of(link).still.rows, _MOST_ERROR / bands
    if unknowns > _MOST_EXAMINED_TAPS or link.pilot_length < _ENOUGH_PILOTS:
        return link.pilot_length < max(_ENOUGH_PILOTS, unknowns * (1 + 1 / most))
    gram = np.reshape(list(gram_rows(link.pilots, link.taps, rows)), (unknowns, unknowns))
    return bool(np.sum(1 / np.maximum(np.linalg.eigvalsh(gram), 1e-9)) > most)
