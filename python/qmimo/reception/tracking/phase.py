"""Each user's carrier phase through the payload."""

import math
from typing import NamedTuple

import numpy as np

from qmimo.adc.quantizer import DISTORTION
from qmimo.arrays import Array, Complex2, Complex3, Flags, Real1, Real2, Single2, Single3, Whole1
from qmimo.dsp.jit import brief, routine
from qmimo.dsp.lanes import largest, load, load_some, maximum, store_some, times_conjugate
from qmimo.dsp.space import reals2, scratch2
from qmimo.errors import QmimoError
from qmimo.link.link import Link
from qmimo.reception.alphabet import alphabet_of
from qmimo.reception.model import Estimate
from qmimo.reception.pilots import pilots_of
from qmimo.reception.tracking import steps
from qmimo.reception.tracking.likelihood import BLOCK, PHASES, block_likelihoods, phase_tables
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
# The rows of `_Setting.carriers`: a time, the phase then, the offset, their variances, and over how long the phase was
# measured. All are in radians and payload symbols.
_TIME, _PHASE, _PHASE_VARIANCE, _OFFSET, _OFFSET_VARIANCE, _AVERAGED = range(6)


class _Setting(NamedTuple):
    """Attributes:
    carriers: (6, users): what is known so far.
    values, facts: As in `PhaseTables`.
    energy: (users,): that of the pilots.
    cell: The step of the tables' phases, in radians.
    hidden: The variance of an offset that the pilots may not have shown.
    """

    carriers: Real2
    present: Flags
    values: Single3
    facts: Real2
    energy: Real1
    cell: float
    hidden: float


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
        self._tables, self._warp = phase_tables(alphabet), _WARP * DISTORTION.item(bits) * sparsity
        self._link, self._stepping = link, bent and alphabet.symmetry == 2
        tables, cell = self._tables, 2 * math.pi / (PHASES * alphabet.symmetry)
        self._setting = _Setting(
            carriers, users.present, tables.values, tables.facts, pilots.still.energy, cell, hidden
        )

    @property
    def offsets(self) -> Array:
        """(users,), in radians per symbol."""
        return self._setting.carriers[_OFFSET].copy()

    def follow(self, symbols: Array, variance: Array, start: int, keep: slice) -> Array:
        """Take the rotation out of (time, users) ``symbols``, in place, and give it.

        They begin at payload symbol ``start`` and have errors of this ``variance``. The rows ``keep`` are judged.
        """
        users = len(self._setting.present)
        if (symbols.shape[1], len(variance)) != (users, users) or not 0 <= keep.start < keep.stop <= len(symbols):
            raise QmimoError(f"symbols of shape {symbols.shape} do not fit {users} users, or hold no rows {keep}")
        levels = self._tables.levels([value + self._warp for value in variance.tolist()])
        setting, place = self._setting, (start, keep.start, keep.stop)
        if not self._stepping:
            return _follow(setting, symbols, variance, levels, place)
        stepping = setting.present & (variance < steps.MOST_VARIANCE)
        rotation = _follow(setting._replace(present=setting.present & ~stepping), symbols, variance, levels, place)
        for user in np.flatnonzero(stepping):
            rotation[:, user] = np.exp(1j * self._steps(symbols[:, user], setting.carriers[:, user], start, keep))
            symbols[:, user] *= rotation[:, user].conj()
        return rotation

    def _steps(self, symbols: Array, known: Array, start: int, keep: slice) -> Array:
        """One user's `stepping_phase`. What is ``known`` of its carrier moves on to the last row that is judged."""
        expected = known[_PHASE] + known[_OFFSET] * (start + np.arange(len(symbols)) - known[_TIME])
        phase = steps.stepping_phase(symbols, expected, np.mean(self._link.constellation**2), keep.start)
        last = keep.stop - 1
        known[_OFFSET] += (phase[last] - expected[last]) / (start + last + self._link.payload_start)
        known[_TIME], known[_PHASE] = start + last, phase[last]
        return phase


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
    """`_Setting.carriers` for pilots of this ``length``, and a payload from ``start``.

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
    blocks, phasor, turn = len(phases), 1 + 0j, 1 + 0j
    for block in range(-1, blocks):
        low = int(first + block * BLOCK) + 1 if block >= 0 else 0
        high = int(first + (block + 1) * BLOCK) + 1 if block < blocks - 1 else len(rotation)
        if block < 1 or not straight:
            rate = (phases[block + 1] - phases[block]) / BLOCK if 0 <= block < blocks - 1 else slope
            angle = phases[max(block, 0)] + rate * (low - first - max(block, 0) * BLOCK)
            phasor, turn = complex(math.cos(angle), math.sin(angle)), complex(math.cos(rate), math.sin(rate))
        for row in range(low, min(high, len(rotation))):
            rotation[np.uint64(row), np.uint64(user)] = phasor
            phasor *= turn


@routine
def _sharpness(symbols: Complex2, user: int, offset: float, values: Single2, reach: float) -> float:
    """The sum of the peaks of the `block_likelihoods`. The right ``offset`` keeps each block's symbols together."""
    likelihoods, summed = block_likelihoods(symbols, user, offset, values, reach), 0.0
    for at in range(0, likelihoods.size, 2 * PHASES):
        summed += largest(maximum(load(likelihoods, at), load(likelihoods, at + 16)))
    return summed


@routine
def _follow(
    setting: _Setting, symbols: Complex2, variance: Real1, levels: Whole1, place: tuple[int, int, int]
) -> Complex2:
    """``place`` holds the payload symbol of the first row, and the first and the end of the rows that are judged."""
    (start, first, stop), cell, rotation = place, setting.cell, scratch2(len(symbols), len(levels))
    judged = symbols[first:stop]
    per_block, middle = BLOCK / cell, (BLOCK - 1) / 2  # from radians per symbol to cells per block
    for user in range(len(levels)):
        if not setting.present[user]:
            for row in range(len(symbols)):
                rotation[row, user] = 1
            continue
        known, level = setting.carriers[:, user], levels[user]
        values, reach, elapsed = setting.values[level], setting.facts[level, 0], start + first - known[_TIME]
        limits = Limits(cell, setting.facts[level, 1], setting.hidden * per_block**2, known[_AVERAGED] / BLOCK)
        for again in (False, True):
            offset = known[_OFFSET]
            expected = Expected(
                (elapsed + middle) / BLOCK,
                (known[_PHASE] + offset * elapsed) / cell,
                (known[_PHASE_VARIANCE] + variance[user] / setting.energy[user]) / cell**2,
                known[_OFFSET_VARIANCE] * per_block**2 + 1e-12,
                -offset * per_block,
            )
            phases, last, wandering = best_path(
                block_likelihoods(judged, user, offset, values, reach), expected, limits
            )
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
    for at in range(0, symbols.size, 8):
        left = symbols.size - at
        store_some(symbols, at, left, times_conjugate(load_some(symbols, at, left), load_some(rotation, at, left)))
    return rotation
