"""Transposing a tile of eight vectors, each of eight complex numbers."""

from typing import Any

from qmimo.arrays import Array
from qmimo.dsp.jit import borrowing, helper
from qmimo.dsp.lanes import FLOATS, load, shuffle, store


def _exchange(width: int) -> Any:
    """A helper that takes two vectors as 2 × 2 matrices of runs of ``width`` lanes, and transposes those."""
    upper = shuffle(lane + FLOATS - width if lane & width else lane for lane in range(FLOATS))
    lower = shuffle(lane + FLOATS if lane & width else lane + width for lane in range(FLOATS))

    def exchanged(first: Any, second: Any) -> tuple[Any, Any]:
        return upper(first, second), lower(first, second)

    exchanged.__qualname__ += str(width)
    return helper(exchanged)


_ones, _twos, _fours = _exchange(2), _exchange(4), _exchange(8)


@helper
@borrowing
def transpose(source: Array, start: int, stride: int, target: Array, at: int, step: int, count: int) -> None:
    """Read vectors ``stride`` apart, and write at most ``count`` of their transpose ``step`` apart."""
    a, b = _ones(load(source, start), load(source, start + stride))
    c, d = _ones(load(source, start + 2 * stride), load(source, start + 3 * stride))
    e, f = _ones(load(source, start + 4 * stride), load(source, start + 5 * stride))
    g, h = _ones(load(source, start + 6 * stride), load(source, start + 7 * stride))
    (a, c), (b, d), (e, g), (f, h) = _twos(a, c), _twos(b, d), _twos(e, g), _twos(f, h)
    (a, e), (b, f), (c, g), (d, h) = _fours(a, e), _fours(b, f), _fours(c, g), _fours(d, h)
    for index, vector in enumerate((a, b, c, d, e, f, g, h)):
        if index < count:
            store(target, at + index * step, vector)
