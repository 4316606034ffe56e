"""One round of `separation`: equalise the bursts, decide their symbols softly, and fit their channels to those."""

from typing import NamedTuple

import numpy as np

from qmimo.arrays import Complex1, Complex2, Complex3, Flags, Real1, Real2, Single2, Whole1
from qmimo.dsp.columns import column_powers, subtract_scaled
from qmimo.dsp.filters import correlate, filtered, less_convolved
from qmimo.dsp.jit import helper, routine
from qmimo.dsp.lanes import load_some, splat, total
from qmimo.dsp.matrices import product
from qmimo.dsp.space import cleared3, reals, reals2, scratch2, scratch3
from qmimo.dsp.toeplitz import solve_taps
from qmimo.reception.equaliser import lmmse_filter, matched_filter
from qmimo.reception.staggered.soft_symbols import UNSEEN, Script, Soft, aim, soft_symbols

# The mean variance at which soft symbols tell nothing of the channel.
USELESS = 0.7
# The equaliser is told that no symbol is surer than this, since its carrier is not.
LEAST_VARIANCE = 1e-3
# Symbols that scatter so many times more than the equaliser promised are decided again, with more caution. A rough
# channel leaks its burst into the others, who would otherwise be sure of their errors and hold the channel there.
SURPRISE = 1.5
# Symbols that a mean over a segment is taken to have, at the least.
FEWEST_SYMBOLS = 32
# Blocks for which a channel is remembered, at the most.
MEMORY = 8


class Scene(NamedTuple):
    """What is known of a block's bursts before its ``rows`` are looked at.

    Attributes:
        prior: (taps, bursts, width). It, ``weights`` and ``loops`` are those of the bursts' `Belief`s.
        new: (bursts,): which start in these rows. Their ``loops`` are aimed anew in every round.
        edges: The first row of each segment, for which one equaliser holds, and then the number of rows.
        length: The block's own rows. It only looks ahead to the others.
    """

    points: Complex1
    rows: Complex2
    script: Script
    prior: Complex3
    weights: Real1
    loops: Real2
    new: Flags
    edges: Whole1
    length: int


class Round(NamedTuple):
    """Attributes:
    channels, weights: Like `Scene.prior` and its weights.
    residual: What ``soft`` and ``channels`` leave of the rows.
    doubt: The highest mean variance of a burst's symbols in any segment.
    """

    soft: Soft
    channels: Complex3
    weights: Real1
    residual: Complex2
    doubt: float


@routine
def before_rounds(scene: Scene) -> Round:
    """The state before any row is seen. The known symbols have the carriers that the loops predict."""
    known, noise = scene.script.known, np.full(scene.script.known.shape, UNSEEN, np.float32)
    (time, width), (taps, bursts, columns), edges = scene.rows.shape, scene.prior.shape, scene.edges
    if known.shape != (time, bursts) or width != columns or len(scene.weights) != bursts or len(scene.new) != bursts:
        raise ValueError("the bursts do not fit the rows")
    if edges[0] != 0 or edges[-1] != time or edges[-2] >= time - taps:
        raise ValueError("the segments do not fit the rows")
    soft = soft_symbols(scene.points, scene.script, known, noise, scene.loops, scene.length)
    residual = less_convolved(scene.rows, soft.means, scene.prior, 0) if _energy(known) else scene.rows
    return Round(soft, scene.prior, scene.weights, residual, np.inf)


@routine
def next_round(scene: Scene, last: Round, whitener: Complex2) -> Round:
    """The round after the ``last``, in noise that the rows times ``whitener`` have as white and of unit power."""
    seen, noise = _equalised(scene, last, whitener)
    soft, doubt = _decided(scene, seen, noise), 0.0
    doubts = _by_segment(scene, soft.variances, _whole(scene), FEWEST_SYMBOLS)
    for segment in range(len(doubts)):
        for burst in range(doubts.shape[1]):
            doubt = max(doubt, doubts[segment, burst])
    channels, weights = _fitted(scene, soft, doubts, whitener)
    return Round(soft, channels, weights, less_convolved(scene.rows, soft.means, channels, 0), doubt)


@routine
def noise_rows(last: Round) -> Complex2:
    """Rows whose products sum to the noise's over the symbols with a whole response.

    Soft symbols take up some of the noise. So after the residual come rows for what they leave open.
    """
    (taps, bursts, width), whole = last.channels.shape, len(last.residual) - len(last.channels)
    rows = cleared3(1, whole + taps * bursts, width)[0]
    subtract_scaled(rows, 0, last.residual[:whole], -1)
    for burst in range(bursts):
        still_open = 0.0
        for row in range(whole):
            still_open += last.soft.variances[row, burst]
        for tap in range(taps):
            subtract_scaled(
                rows, whole + tap * bursts + burst, last.channels[tap, burst : burst + 1], -(still_open**0.5)
            )
    return rows


@routine
def white_power(last: Round, whitener: Complex2) -> float:
    """The mean power of the whitened noise, on the columns that ``whitener`` keeps. It is 1 if that still fits."""
    live = 0
    for column in range(len(whitener)):
        live += whitener[column, column] != 0
    return _energy(product(noise_rows(last), whitener)) / max(live * (len(last.residual) - len(last.channels)), 1)


@routine
def _energy(values: Complex2) -> float:
    summed = splat(0)
    for at in range(0, values.size, 8):
        summed += load_some(values, at, values.size - at) * load_some(values, at, values.size - at)
    return total(summed)


@helper
def _whole(scene: Scene) -> int:
    """The symbols all of whose response lies in the rows."""
    return len(scene.rows) - len(scene.prior)


@routine
def _by_segment(scene: Scene, values: Single2, stop: int, fewest: int) -> Real2:
    """(segments, bursts): the sum of the ``values`` before row ``stop``, over the count of unknown symbols."""
    edges, unknown, means = scene.edges, scene.script.unknown, reals2(len(scene.edges) - 1, values.shape[1])
    for segment in range(len(means)):
        for burst in range(means.shape[1]):
            summed, count = 0.0, 0
            for row in range(edges[segment], edges[segment + 1]):
                at = np.uint64(row), np.uint64(burst)
                summed, count = summed + values[at] * (row < stop) * unknown[at], count + unknown[at]
            means[segment, burst] = summed / max(count, fewest)
    return means


@routine
def _equalised(scene: Scene, last: Round, whitener: Complex2) -> tuple[Complex2, Single2]:
    """Each symbol as the LMMSE equaliser sees it once the others' means are cancelled, and its error's variance."""
    (taps, bursts, width), time, means = last.channels.shape, len(scene.rows), last.soft.means
    white, channel = product(last.channels.reshape(taps * bursts, width), whitener), scratch3(taps, width, bursts)
    for tap in range(taps):
        for burst in range(bursts):
            for column in range(width):
                channel[tap, column, burst] = white[tap * bursts + burst, column]
    matched, gram = matched_filter(product(last.residual, whitener), channel)
    seen, noise = scratch2(time, bursts), np.empty((time, bursts), np.float32)
    variances, precision = _by_segment(scene, last.soft.variances, time, 1), reals(bursts, 0.0)
    for segment in range(len(variances)):
        low, high = scene.edges[segment], scene.edges[segment + 1]
        for burst in range(bursts):
            precision[burst] = 1 / (variances[segment, burst] + LEAST_VARIANCE)
        response, error = lmmse_filter(gram, precision, high - low + 8 * taps)
        change = filtered(matched, response, low + taps - 1, high - low)
        for burst in range(bursts):
            unbias = np.float32(1 / max(1 - error[burst] * precision[burst], 1 / UNSEEN))
            for row in range(low, high):
                seen[row, burst] = means[row, burst] + change[row - low, burst] * unbias
                noise[row, burst] = max(error[burst] * unbias, 1 / UNSEEN)
    return seen, noise


@routine
def _decided(scene: Scene, seen: Complex2, noise: Single2) -> Soft:
    """The soft symbols. If they scatter by more than this ``noise``, it is raised and they are decided again."""
    (time, bursts), script, edges = seen.shape, scene.script, scene.edges
    for burst in range(bursts):
        if scene.new[burst]:
            aim(scene.loops[burst], script, burst, seen, noise)
    soft = soft_symbols(scene.points, script, seen, noise, scene.loops, scene.length)
    misses, surprised = np.empty((time, bursts), np.float32), False
    for row in range(time):
        for burst in range(bursts):
            miss = seen[row, burst] - soft.means[row, burst]
            misses[row, burst] = miss.real * miss.real + miss.imag * miss.imag + soft.variances[row, burst]
    scatter = _by_segment(scene, misses, _whole(scene), FEWEST_SYMBOLS)
    for segment in range(len(scatter)):
        for burst in range(bursts):
            promised = noise[edges[segment], burst]
            surprised |= not scatter[segment, burst] < SURPRISE * max(promised, LEAST_VARIANCE)
            for row in range(edges[segment], edges[segment + 1]):
                noise[row, burst] = max(promised, SURPRISE * scatter[segment, burst])
    return soft_symbols(scene.points, script, seen, noise, scene.loops, scene.length) if surprised else soft


@routine
def _trusted(scene: Scene, soft: Soft, doubts: Real2) -> tuple[Complex2, Complex2, Real1]:
    """The symbols times the root of the trust in them, and times that trust; and the sum of their trusted variances.

    Symbols that are little more than guesses would only pull a channel towards zero, so they count for nothing.
    """
    whole, bursts = _whole(scene), doubts.shape[1]
    once, twice, variances = scratch2(whole, bursts), scratch2(whole, bursts), reals(bursts, 0.0)
    for segment in range(len(doubts)):
        for burst in range(bursts):
            root = np.float32(max(1 - doubts[segment, burst] / USELESS, 0.0) ** 0.5)
            for row in range(scene.edges[segment], min(scene.edges[segment + 1], whole)):
                weight = root if scene.script.unknown[row, burst] else np.float32(1)
                once[row, burst] = soft.means[row, burst] * weight
                twice[row, burst] = once[row, burst] * weight
                variances[burst] += soft.variances[row, burst] * weight * weight
    return once, twice, variances


@routine
def _fitted(scene: Scene, soft: Soft, doubts: Real2, whitener: Complex2) -> tuple[Complex3, Real1]:
    """The channels that fit these symbols and the beliefs before, and their weights."""
    (taps, bursts, width), prior = scene.prior.shape, scene.prior
    symbols, weighted, doubt = _trusted(scene, soft, doubts)
    gram = correlate(symbols, symbols, 2 * taps - 1, 1 - taps)
    misfit = correlate(weighted, less_convolved(scene.rows, soft.means, prior, 0), taps, 0)
    for tap in range(taps):
        for burst in range(bursts):
            subtract_scaled(misfit[tap], burst, prior[tap, burst : burst + 1], doubt[burst])
    white = column_powers(product(misfit.reshape(taps * bursts, width), whitener).reshape(taps, bursts * width))
    weights, variance, noise = reals(bursts, 0.0), reals2(taps, bursts), reals(width, 0.0)
    for burst in range(bursts):
        energy = gram[taps - 1, burst, burst].real + doubt[burst] + LEAST_VARIANCE
        change = -1 / energy
        for column in range(burst * width, (burst + 1) * width):
            change += white[column] / (width * energy**2)
        weight = 1 / max(change, 1 / scene.weights[burst])  # a belief is worth no more than the change from it allows
        weights[burst] = min(weight + energy, MEMORY * scene.length)
        for tap in range(taps):
            variance[tap, burst] = 1 / (weight + doubt[burst])
    for column in range(width):
        noise[column] = 1 / max(abs(whitener[column, column]), 1e-19) ** 2
    channels = cleared3(taps, bursts, width)
    solve_taps(symbols, len(scene.rows), gram, misfit, variance, reals(width, 1.0), noise, channels)
    subtract_scaled(channels.reshape(taps * bursts, width), 0, prior.reshape(taps * bursts, width), -1)
    return channels, weights
