"""Taking the bursts in one block of rows apart, by fitting soft symbols and channels in turn.

A channel belongs to the block in which a symbol is sent. So a block leaves a tail in the next one's rows, and looks a
little ahead, where it models the symbols but does not keep them.
"""

from dataclasses import dataclass

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.columns import column_powers, cut
from qmimo.dsp.filters import ALL, convolve
from qmimo.dsp.jit import as_complex64
from qmimo.link.link import Link
from qmimo.reception.estimation.directions import factorise, whitened
from qmimo.reception.staggered.rounds import Scene, before_rounds, next_round, noise_rows, white_power
from qmimo.reception.staggered.soft_symbols import Script, Soft
from qmimo.reception.staggered.track import Belief, Track, wide_taps

_MOST_ROUNDS = 12
# The mean variance of soft symbols below which they are beyond doubt, and the share of it that a round must remove.
CERTAIN, _PROGRESS = 2e-3, 0.08
# A whitened residual whose power is further from 1 than this calls for a new estimate of the noise.
_STALE_NOISE = 0.15
# The quietest noise that is believed, against the power of the rows.
_QUIETEST = 1e-6
# With so many rows for each value in a row, the plain covariance costs under 0.2 dB against the true one.
_AMPLE_ROWS = 25
# Its diagonal is raised by this share, which outweighs rounding to float32.
_ROUNDING = 1e-5
# Rows that an equaliser holds for, at the least.
_SHORTEST_SEGMENT = 16


def look_ahead(link: Link) -> int:
    """Rows over which the equaliser feels the edge of what it is given."""
    return 2 * wide_taps(link) + 8


@dataclass(eq=False)
class Block:
    """The outcome for one block.

    Attributes:
        first: Its first row on the grid.
        residual: (block, rows): what no burst explains.
        tail: What its symbols are predicted to leave in the rows after it.
        beliefs: For each burst in it, in the order of the columns of ``soft``: at the end of the block.
        whitener: (rows, rows): the residual times this is white, and of unit power.
    """

    first: int
    residual: Array
    tail: Array
    beliefs: dict[Track, Belief]
    soft: Soft | None = None
    whitener: Array | None = None

    @property
    def stop(self) -> int:
        return self.first + len(self.residual)

    def column(self, track: Track, field: str) -> Array:
        """One field of ``soft``, for one burst and the block's own rows."""
        return getattr(self.soft, field)[: len(self.residual), list(self.beliefs).index(track)]


def separate(link: Link, rows: Array, tracks: list[Track], before: Block, length: int) -> Block:
    """The block of ``length`` rows that follows ``before``.

    ``rows`` are its own and those that it looks ahead to, and ``tracks`` are the bursts with symbols in them.
    """
    if len(before.tail):
        rows = rows - cut(before.tail, 0, len(rows))
    if not tracks:
        return Block(before.stop, rows[:length], rows[:0], {}, None, before.whitener)
    scene, taps = _scene(link, as_complex64(rows), tracks, before, length), wide_taps(link)
    now, whitener = before_rounds(scene), before.whitener
    if whitener is None:  # the noise is that in the block before, unless the stream begins in that
        noise = before.residual if before.residual[:1].any() else now.residual
        whitener = _whitener(rows, noise, len(noise))
    for _ in range(_MOST_ROUNDS):
        last, now = now, next_round(scene, now, whitener)
        if stale := not abs(white_power(now, whitener) - 1) < _STALE_NOISE:
            whitener = _whitener(rows, noise_rows(now), len(rows) - taps)
        if now.doubt < CERTAIN or (not stale and abs(last.doubt - now.doubt) < _PROGRESS * now.doubt):
            break
    beliefs = dict(zip(tracks, map(Belief, now.channels.swapaxes(0, 1), now.weights, now.soft.loops)))
    tail = convolve(now.soft.means[length - taps + 1 : length], now.channels, taps - 1, ALL)
    return Block(before.stop, now.residual[:length], tail, beliefs, now.soft, whitener)


def _scene(link: Link, rows: Array, tracks: list[Track], before: Block, length: int) -> Scene:
    time, shape = len(rows), (len(rows), len(tracks))
    starts = [track.start - before.stop for track in tracks]
    beliefs = [before.beliefs[track] if start < 0 else track.initial for track, start in zip(tracks, starts)]
    script = Script(np.empty(shape, np.complex64), np.empty(shape, np.uint8), np.maximum(starts, 0))
    prior = np.empty((wide_taps(link), len(tracks), rows.shape[1]), np.complex64)
    for burst, (track, start, belief) in enumerate(zip(tracks, starts, beliefs)):
        script.known[:, burst], script.unknown[:, burst] = (
            cut(track.known, -start, time),
            cut(track.unknown, -start, time),
        )
        prior[:, burst] = belief.channel
    edges = [0]  # a segment lasts until another burst or its payload begins
    for at in sorted(start + later for start in starts for later in (0, link.payload_start)):
        if edges[-1] + _SHORTEST_SEGMENT <= at <= time - len(prior) - _SHORTEST_SEGMENT:
            edges.append(at)
    return Scene(
        points=as_complex64(link.constellation),
        rows=rows,
        script=script,
        prior=prior,
        weights=np.array([belief.weight for belief in beliefs], float),
        loops=np.array([belief.loop for belief in beliefs]),
        new=np.array([start >= 0 for start in starts]),
        edges=np.array([*edges, time]),
        length=length,
    )


def _whitener(rows: Array, noise: Array, freedom: int) -> Array:
    """`Block.whitener` for the ``noise`` in these ``rows``, which has so many degrees of ``freedom``."""
    powers = column_powers(rows)
    least, live = _QUIETEST * powers.mean() + np.finfo(np.float32).tiny, powers > 0
    if freedom >= _AMPLE_ROWS * len(live):
        covariance = (noise.conj().T @ noise).astype(complex) / freedom
        covariance += np.diag(least + _ROUNDING * covariance.diagonal().real)
        return as_complex64(np.linalg.inv(np.linalg.cholesky(covariance)).conj().T * live)
    power, columns = factorise(noise, freedom)
    scale = (live / np.sqrt(np.maximum(power, least))).astype(np.float32)
    return whitened(np.diag(scale).astype(np.complex64), columns * scale[:, None])
