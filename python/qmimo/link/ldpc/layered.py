"""Layered belief propagation on one code block, 16 of a row's checks at a time.

Beliefs here are ln P(0)/P(1). Each column's are stored twice in a row, starting from the bit ``turned[column]``, so
that any cyclic shift of them is contiguous. Lanes past the lifting size repeat the first ones, and need no mask.
"""

import math
from typing import Any

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import helper, kernel
from qmimo.dsp.lanes import FLOATS, if_less, largest, load, maximum, minimum, splat, store, total

_MOST_ITERATIONS = 32
# No input counts for more than this, so that the checks can overrule even a wrong infinity.
_CERTAIN = 24.0
_FILLER = 1e4
# A block is given up when the checks' mean confidence, counted against them where they fail, stops growing by this.
_PROGRESS = 0.04
# An LLR of _FOOT tells next to nothing, and one that is _RAMP higher, in steps of 1/_OCTAVE octave, almost a whole bit.
_FOOT = 0.78
_OCTAVE = 32
_RAMP = 90


@kernel
def decode_block(
    llrs: Array, positions: Array, edges: Array, bounds: Array, lifting: int, info_columns: int, bits: Array
) -> int:
    """Fill ``bits`` with the block's first bits, and return the iterations spent.

    ``llrs`` are those of the codeword's ``positions``. ``edges`` is (edges, 2), column and shift, and row r owns those
    from ``bounds[r]`` to ``bounds[r + 1]``.
    """
    columns, width = info_columns + len(bounds) - 1, (lifting + FLOATS - 1) // FLOATS * FLOATS
    word = np.zeros(columns * lifting, np.float32)
    unit = _unit(llrs, len(bits) / len(llrs))
    for index in range(len(llrs)):
        value = llrs[index] / unit
        if value == value:
            word[positions[index]] -= min(max(value, -_CERTAIN), _CERTAIN)
    for index in range(len(bits), info_columns * lifting):
        word[index] = _FILLER
    beliefs = np.zeros(2 * columns * width, np.float32)
    for column in range(columns):
        for first in range(0, lifting + width, lifting):
            source, copy = word[column * lifting :], beliefs[2 * column * width + first :]
            for index in range(min(lifting, lifting + width - first)):
                copy[index] = source[index]

    turned = np.zeros(columns, np.int64)
    starts = np.zeros(len(edges), np.int64)
    messages = np.zeros(len(edges) * width, np.float32)
    checks = np.zeros(3 * width, np.float32)
    # Short blocks advance by fits and starts, and cost little to wait for.
    patience = 2 + 400 // lifting
    iterations, record, record_at = 0, 0.0, 0
    while iterations < min(_MOST_ITERATIONS, record_at * 3 // 2 + patience):
        iterations += 1
        confidence = 0.0
        for row in range(len(bounds) - 1):
            first, end = bounds[row], bounds[row + 1]
            _locate(edges, first, end, turned, lifting, width, starts)
            confidence += _gather(beliefs, starts, first, end, width, messages, checks)
            for edge in range(first, end):
                _answer(checks, messages, edge * width, width, lifting, beliefs, 2 * edges[edge, 0] * width)
                turned[edges[edge, 0]] = edges[edge, 1]
        if _is_codeword(beliefs, edges, bounds, turned, lifting, width, starts):
            break
        if confidence > record + _PROGRESS * width * (len(bounds) - 1):
            record, record_at = confidence, iterations

    for column in range((len(bits) + lifting - 1) // lifting):
        source, decided = beliefs[2 * column * width + lifting - turned[column] :], bits[column * lifting :]
        for index in range(min(lifting, len(decided))):
            decided[index] = source[index] < 0
    return iterations


@helper
def _unit(llrs: Array, rate: float) -> float:
    """The unit in which the LLRs would claim just enough information for a code of this ``rate`` to work.

    Belief propagation needs true LLRs only near that threshold, so assuming it makes the input's scale irrelevant.
    A float's leading bits serve as its logarithm, in which a bit's information is close to a ramp.
    """
    patterns = llrs.view(np.int64)
    logarithms = np.zeros(len(llrs), np.int32)
    finite, infinite = 0, 0
    for index in range(len(llrs)):
        logarithm = (patterns[index] & 0x7FFFFFFFFFFFFFFF) // (2**52 // _OCTAVE)
        usable = logarithm < 2047 * _OCTAVE
        logarithms[index] = logarithm * usable
        finite += usable & (logarithm > 0)
        infinite += logarithm == 2047 * _OCTAVE
    wanted = (rate + 0.02 + 0.24 * rate * (1 - rate)) * len(llrs) - infinite
    wanted = min(max(wanted, 0.3 * finite), 0.97 * finite) * _RAMP
    foot, step = 0, 1024 * _OCTAVE
    while step:
        trial, information = np.int32(foot + step), np.int32(0)
        for index in range(len(logarithms)):
            height = min(max(np.int32(logarithms[index] - trial), np.int32(0)), np.int32(_RAMP))
            information = np.int32(information + height)
        if information > wanted:
            foot += step
        step //= 2
    return math.ldexp(1 + foot % _OCTAVE / _OCTAVE, foot // _OCTAVE - 1023) / _FOOT


@helper
def _locate(edges: Array, first: int, end: int, turned: Array, lifting: int, width: int, starts: Array) -> None:
    """Where the beliefs of each of these edges start."""
    for edge in range(first, end):
        column = edges[edge, 0]
        offset = edges[edge, 1] - turned[column]
        starts[edge] = 2 * column * width + (offset + lifting if offset < 0 else offset)


@helper
def _combine(low: Any, high: Any) -> Any:
    """The size of the LLR of two bits' xor, with ln(1 + e^−x) taken as max(0.65 − x/4, 0)."""
    return low - 0.25 * minimum(maximum(2.6 - (high - low), 0.0), low + low)


@helper
def _gather(beliefs: Array, starts: Array, first: int, end: int, width: int, messages: Array, checks: Array) -> float:
    """Turn a row's messages into those from its bits, and sum them up in ``checks``. Returns the checks' confidence.

    ``checks`` holds the weakest input's size, the answer to it, and the answer to the others, both signed by the parity
    of all inputs. The others share an answer that includes their own input, which is strong and so changes little.
    """
    confidence = splat(0)
    for at in range(0, width, FLOATS):
        weakest, rest, sign = splat(2 * _CERTAIN), splat(2 * _CERTAIN), splat(1)
        for edge in range(first, end):
            value = load(beliefs, starts[edge] + at) - load(messages, edge * width + at)
            store(messages, edge * width + at, value)
            sign = sign * if_less(value, 0.0, -1.0, 1.0)
            size = maximum(value, 0.0 - value)
            other, weakest = maximum(size, weakest), minimum(size, weakest)
            rest = _combine(minimum(rest, other), maximum(rest, other))
        everything = _combine(minimum(rest, weakest), maximum(rest, weakest))
        store(checks, at, weakest)
        store(checks, width + at, sign * rest)
        store(checks, 2 * width + at, sign * everything)
        confidence += sign * everything
    return total(confidence)


@helper
def _answer(checks: Array, messages: Array, slot: int, width: int, lifting: int, beliefs: Array, start: int) -> None:
    """Send the checks' answers down one edge, whose messages begin at ``slot`` and whose column begins at ``start``."""
    for at in range(0, width, FLOATS):
        value = load(messages, slot + at)
        size = maximum(value, 0.0 - value)
        answer = if_less(load(checks, at), size, load(checks, 2 * width + at), load(checks, width + at))
        answer = if_less(value, 0.0, 0.0 - answer, answer)
        store(messages, slot + at, answer)
        store(beliefs, start + at, value + answer)
        store(beliefs, start + lifting + at, value + answer)


@helper
def _is_codeword(
    beliefs: Array, edges: Array, bounds: Array, turned: Array, lifting: int, width: int, starts: Array
) -> bool:
    for row in range(len(bounds) - 1):
        _locate(edges, bounds[row], bounds[row + 1], turned, lifting, width, starts)
        failed = splat(-1)
        for at in range(0, width, FLOATS):
            odd = splat(-1)
            for edge in range(bounds[row], bounds[row + 1]):
                odd = odd * if_less(load(beliefs, starts[edge] + at), 0.0, -1.0, 1.0)
            failed = maximum(failed, odd)
        if largest(failed) > 0:
            return False
    return True
