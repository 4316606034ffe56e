"""Each user's carrier phase through the payload."""

import math
from typing import NamedTuple

import numpy as np

from qmimo.adc.quantizer import DISTORTION
from qmimo.arrays import Array, Complex2, Complex3, Flags, Real1, Real2, Single2
from qmimo.dsp.jit import brief, helper, routine
from qmimo.dsp.lanes import largest, load, load_some, maximum, store_some, times_conjugate
from qmimo.dsp.space import reals2, scratch2
from qmimo.errors import QmimoError
from qmimo.link.link import Link
from qmimo.reception.alphabet import alphabet_of
from qmimo.reception.model import Estimate
from qmimo.reception.pilots import pilots_of
from qmimo.reception.tracking import steps
from qmimo.reception.tracking.likelihood import BLOCK, PHASES, PhaseTables, block_likelihoods, level_for, phase_tables
from qmimo.reception.tracking.phase_line import Expected
from qmimo.reception.tracking.phase_path import Limits, best_path

# With one path, this share of an ADC's distortion bends the constellation, which then looks noisier than predicted.
_WARP = 0.3
# With fewer paths than this, a coarse or saturated ADC can hide a rotation from the pilots altogether.
_FEW_PATHS = 4
# The standard deviation of such an offset, in radians per symbol: at most so much, and so many radians over the pilots.
_HIDDEN_OFFSET, _HIDDEN_TURN = 5e-3, 1.0
# A line with this slope, in cells per block, blurs the blocks, so they are made again with its offset.
_STEEP = PHASES / 4
# The rows of `Tracking.carriers`: a time, the phase then, the offset, their variances, and over how long the phase was
# measured. All are in radians and payload symbols.
_TIME, _PHASE, _PHASE_VARIANCE, _OFFSET, _OFFSET_VARIANCE, _AVERAGED = range(6)


class Tracking(NamedTuple):
    """A `PhaseTracker` for compiled code.

    Attributes:
        carriers: (6, users): what is known so far.
        energy: (users,): that of the pilots.
        warp: The variance that a coarse ADC seems to add to the symbols.
        hidden: The variance of an offset that the pilots may not have shown.
        stepping: Whether the phase of a clear user moves in `steps`.
        payload_start: The link's.
    """

    carriers: Real2
    present: Flags
    tables: PhaseTables
    energy: Real1
    warp: float
    hidden: float
    stepping: bool
    payload_start: int


class Place(NamedTuple):
    """Where symbols lie: the payload symbol of their first row, and the ``first`` and the ``stop`` of those judged."""

    start: int
    first: int
    stop: int


class PhaseTracker:
    """Tracks the spans of one frame, in order."""

    def __init__(self, link: Link, estimate: Estimate) -> None:
        estimate.check(link, estimate.channel.shape[1:2])
        pilots, alphabet, users = pilots_of(link), alphabet_of(link), estimate.users
        bits = estimate.array.effective_bits
        sparsity = sparsity_of(estimate.channel) if DISTORTION.item(bits) else 0.0
        bent = bits in (1, 2) and sparsity > 1 / _FEW_PATHS
        hidden = min(_HIDDEN_OFFSET, _HIDDEN_TURN / link.pilot_length) ** 2
        measured = estimate.pilot_offsets, users.carrier, users.carrier_variance
        carriers = _at_pilots(pilots.centre, link.pilot_length, link.payload_start, measured, hidden * bent)
        warp, stepping = _WARP * DISTORTION.item(bits) * sparsity, bent and alphabet.symmetry == 2
        self.tracking = Tracking(
            carriers,
            users.present,
            phase_tables(alphabet),
            pilots.still.energy,
            warp,
            hidden,
            stepping,
            link.payload_start,
        )

    @property
    def offsets(self) -> Array:
        """(users,), in radians per symbol."""
        return self.tracking.carriers[_OFFSET].copy()

    def follow(self, symbols: Array, variance: Array, start: int, keep: slice) -> Array:
        """Take the rotation out of (time, users) ``symbols``, in place, and give it.

        They begin at payload symbol ``start`` and have errors of this ``variance``. The rows ``keep`` are judged.
        """
        return follow(self.tracking, symbols, variance, Place(start, keep.start, keep.stop))


@routine
@brief
def sparsity_of(channel: Complex3) -> float:
    """One over the number of equal paths, of all users together, in a (taps, antennas, users) ``channel``."""
    (taps, antennas, users), summed, squared = channel.shape, 1e-100, 0.0
    for tap in range(taps):
        for user in range(users):
            power = 0.0
            for antenna in range(antennas):
                value = channel[np.uint64(tap), np.uint64(antenna), np.uint64(user)]
                power += value.real * value.real + value.imag * value.imag
            summed, squared = summed + power, squared + power * power
    return squared / (summed * summed)


@routine
@brief
def _at_pilots(centre: Real1, length: int, start: int, measured: tuple[Real1, Real1, Real1], hidden: float) -> Real2:
    """`Tracking.carriers` for pilots of this ``length``, and a payload from ``start``.

    ``measured`` holds `Estimate.pilot_offsets`, and the users' carriers and their variances.
    """
    (turned, offsets, variances), carriers = measured, reals2(6, len(centre))
    for user in range(len(centre)):
        carriers[_TIME, user], carriers[_AVERAGED, user] = centre[user] - start, length
        carriers[_PHASE, user], carriers[_OFFSET, user] = (
            turned[user] * (centre[user] - (length - 1) / 2),
            offsets[user],
        )
        # Distortion that antennas share widens the pilots' error.
        carriers[_OFFSET_VARIANCE, user] = 2 * variances[user] + hidden
    return carriers


@routine
def _write_rotation(rotation: Complex2, user: int, phases: Real1, first: float, slope: float, straight: bool) -> None:
    """Join the blocks' ``phases``, of which the first holds at row ``first``. Past their ends it has this ``slope``."""
    blocks = len(phases)
    pieces = 1 if straight else blocks
    for block in range(-1, pieces):
        low = int(first + block * BLOCK) + 1 if block >= 0 else 0
        high = int(first + (block + 1) * BLOCK) + 1 if block < pieces - 1 else len(rotation)
        rate = (phases[block + 1] - phases[block]) / BLOCK if 0 <= block < blocks - 1 else slope
        angle = phases[max(block, 0)] + rate * (low - first - max(block, 0) * BLOCK)
        phasor, turn = complex(math.cos(angle), math.sin(angle)), complex(math.cos(rate), math.sin(rate))
        following, twice = phasor * turn, turn * turn  # two products at a time need not wait for each other
        for row in range(low, min(high, len(rotation))):
            rotation[np.uint64(row), np.uint64(user)] = phasor
            phasor, following = following, phasor * twice


@routine
def _sharpness(symbols: Complex2, user: int, offset: float, values: Single2, reach: float) -> float:
    """The sum of the peaks of the `block_likelihoods`. The right ``offset`` keeps each block's symbols together."""
    likelihoods, summed = block_likelihoods(symbols, user, offset, values, reach), 0.0
    for at in range(0, likelihoods.size, 2 * PHASES):
        summed += largest(maximum(load(likelihoods, at), load(likelihoods, at + 16)))
    return summed


@routine
def follow(tracking: Tracking, symbols: Complex2, variance: Real1, place: Place) -> Complex2:
    """`PhaseTracker.follow`."""
    (time, users), rotation = symbols.shape, scratch2(len(symbols), symbols.shape[1])
    if not (users == len(variance) == len(tracking.present) and 0 <= place.first < place.stop <= time):
        raise QmimoError("the symbols do not fit the users, or do not hold the rows to be judged")
    for user in range(users):
        if not tracking.present[user]:
            for row in range(time):
                rotation[row, user] = 1
        elif tracking.stepping and variance[user] < steps.MOST_VARIANCE:
            _by_steps(tracking, symbols, user, place, rotation)
        else:
            _by_blocks(tracking, symbols, (user, variance[user]), place, rotation)
    for at in range(0, symbols.size, 8):
        left = symbols.size - at
        store_some(symbols, at, left, times_conjugate(load_some(symbols, at, left), load_some(rotation, at, left)))
    return rotation


@helper
def _by_steps(tracking: Tracking, symbols: Complex2, user: int, place: Place, rotation: Complex2) -> None:
    """Write one user's ``rotation``. What is known of its carrier moves on to the last row that is judged."""
    known, last = tracking.carriers[:, user], place.stop - 1
    start, slope = known[_PHASE] + known[_OFFSET] * (place.start - known[_TIME]), known[_OFFSET]
    phase = steps.stepping_phase(symbols, user, (start, slope), tracking.tables.points, place.first)
    known[_OFFSET] += (phase[last] - start - slope * last) / (place.start + last + tracking.payload_start)
    known[_TIME], known[_PHASE] = place.start + last, phase[last]
    for row in range(len(phase)):
        rotation[row, user] = complex(math.cos(phase[row]), math.sin(phase[row]))


@helper
def _by_blocks(tracking: Tracking, symbols: Complex2, own: tuple[int, float], place: Place, rotation: Complex2) -> None:
    """The same from the likelihoods of blocks. ``own`` is the user, and the variance of its symbols' errors."""
    (start, first, stop), (user, variance), tables = place, own, tracking.tables
    known, level, cell = tracking.carriers[:, user], level_for(tables, variance + tracking.warp), tables.cell
    judged, values, reach = symbols[first:stop], tables.values[level], tables.facts[level, 0]
    per_block, middle = BLOCK / cell, (BLOCK - 1) / 2  # from radians per symbol to cells per block
    elapsed = start + first - known[_TIME]
    limits = Limits(cell, tables.facts[level, 1], tracking.hidden * per_block**2, known[_AVERAGED] / BLOCK)
    for again in (False, True):
        offset = known[_OFFSET]
        expected = Expected(
            (elapsed + middle) / BLOCK,
            (known[_PHASE] + offset * elapsed) / cell,
            (known[_PHASE_VARIANCE] + variance / tracking.energy[user]) / cell**2,
            known[_OFFSET_VARIANCE] * per_block**2 + 1e-12,
            -offset * per_block,
        )
        phases, last, wandering = best_path(block_likelihoods(judged, user, offset, values, reach), expected, limits)
        if again or wandering or abs(last.slope) < _STEEP:
            break
        # The blocks cannot tell a steep line from one that turns a whole ring less in each. Their symbols can.
        found, other = (
            offset + last.slope / per_block,
            offset + (last.slope - math.copysign(PHASES, last.slope)) / per_block,
        )
        sharper = _sharpness(judged, user, other, values, reach) > _sharpness(judged, user, found, values, reach)
        known[_OFFSET] = other if sharper else found
    blocks = len(phases)
    for block in range(blocks):
        phases[block] = phases[block] * cell + offset * (block * BLOCK + middle)
    known[_TIME], known[_OFFSET] = start + first + blocks * BLOCK + middle, offset + last.slope / per_block
    known[_PHASE] = last.phase * cell + offset * (blocks * BLOCK + middle)
    known[_PHASE_VARIANCE] = last.phase_variance * cell**2
    # The offset is never taken as known better than to a cell over a span, so that it may drift between spans.
    known[_OFFSET_VARIANCE] = (last.slope_variance + 1 / max(blocks, 4) ** 2) / per_block**2
    known[_AVERAGED] = max(0.0 if wandering else known[_AVERAGED], blocks * BLOCK)
    _write_rotation(rotation, user, phases, first + middle, known[_OFFSET], not wandering)
