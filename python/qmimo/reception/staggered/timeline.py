"""The blocks that have been separated, and what they tell of each burst."""

from collections.abc import Callable

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.columns import cut
from qmimo.dsp.filters import convolve
from qmimo.link.link import Link
from qmimo.reception.staggered.grid import Grid
from qmimo.reception.staggered.separation import Block, look_ahead, separate
from qmimo.reception.staggered.track import Belief, Track

# A loop's gain is noisy and lags behind a change, so a symbol's is the mean over so many from it on.
_GAIN_SYMBOLS = 64
# A gain that falls or rises by more than this factor is that of a burst that was lost.
_MOST_CHANGE = 10.0


class Timeline:
    """Separates the rows of a ``grid``, one block after another, and keeps the recent blocks."""

    def __init__(self, link: Link, grid: Grid, block_rows: int) -> None:
        self._link, self._grid, self._block_rows = link, grid, block_rows
        nothing = grid.take(0, 0)
        self._blocks = [Block(0, nothing, nothing, {})]

    @property
    def first(self) -> int:
        """The oldest row that is kept."""
        return self._blocks[0].first

    @property
    def frontier(self) -> int:
        """The rows before this one are separated."""
        return self._blocks[-1].stop

    def advance(self, tracks: list[Track]) -> None:
        """Separate the next block. It looks ahead to the end of any pilots that begin in it."""
        first, link, end = self.frontier, self._link, self.frontier + self._block_rows
        end = max([end, *(track.start + link.pilot_length for track in tracks if track.start < end)]) + look_ahead(link)
        inside = [track for track in tracks if track.start < end and track.stop > first]
        rows = self._grid.take(first, end - first)
        self._blocks.append(separate(link, rows, inside, self._blocks[-1], self._block_rows))

    def go_back(self, row: int) -> None:
        """Drop the blocks from the one that holds ``row``, so that they are separated again."""
        while len(self._blocks) > 1 and self.frontier > row:
            self._blocks.pop()

    def keep_from(self, row: int) -> None:
        """The block before the one that holds ``row`` stays too, for `go_back` to start from."""
        while len(self._blocks) > 2 and self._blocks[1].stop <= row:
            self._blocks.pop(0)
        self._grid.keep_from(self.first)

    def residual(self, first: int, count: int) -> Array:
        """What no burst explains of ``count`` rows."""
        return _residual(self._blocks, first, count)

    def beliefs(self, track: Track) -> list[Belief]:
        """A burst's channel in each of its blocks, from the one in which its pilots end."""
        blocks, end = self._blocks_of(track), track.start + self._link.pilot_length
        return [block.beliefs[track] for block in [block for block in blocks if block.stop > end] or blocks[-1:]]

    def payload(self, track: Track, field: str) -> Array:
        """One field of `Soft`, for a burst's payload."""
        blocks = self._blocks_of(track)
        values = np.concatenate([block.column(track, field) for block in blocks])
        return values[track.start + self._link.payload_start - blocks[0].first : track.stop - blocks[0].first]

    def background(self, track: Track, skipped: int) -> Callable[[], Array]:
        """What makes, later and on any thread, all that is predicted of a burst's rows but for its own part.

        That is what the link's own taps make of it. They, and so the rows, begin ``skipped`` taps into the wide ones.
        """
        link, first, count = self._link, track.start + skipped, self._link.frame_symbols
        rows, turn, blocks = self._grid.take(first, count), self._grid.turn(first), list(self._blocks)

        def predicted() -> Array:
            background = rows - _residual(blocks, first, count)
            for block in blocks:
                low, high = max(block.first - track.start, 0), min(block.stop + link.taps - 1 - track.start, count)
                if track in block.beliefs and low < high:
                    taps = block.beliefs[track].channel[skipped : skipped + link.taps, None]
                    symbols = block.column(track, "means")[:, None]
                    background[low:high] -= convolve(symbols, taps, low + track.start - block.first, high - low)
            return background if turn == 1 else background * turn

        return predicted

    def gain(self, track: Track) -> Array:
        """`Burst.gain`. A block's channel holds a part of it, and the loop the rest."""
        blocks, link = self._blocks_of(track), self._link
        parts = [block.column(track, "gains") * np.linalg.norm(block.beliefs[track].channel) for block in blocks]
        followed = np.concatenate(parts)[track.start - blocks[0].first :][: len(track.known)]
        padded = np.pad(followed, (0, link.frame_symbols + _GAIN_SYMBOLS - 1 - len(followed)), "edge")
        gain = np.convolve(padded, np.ones(_GAIN_SYMBOLS), "valid")
        gain /= gain[: link.pilot_length].mean() or 1
        return gain.clip(1 / _MOST_CHANGE, _MOST_CHANGE).astype(np.float32)

    def _blocks_of(self, track: Track) -> list[Block]:
        return [block for block in self._blocks if track in block.beliefs]


def _residual(blocks: list[Block], first: int, count: int) -> Array:
    blocks = [block for block in blocks if block.first < first + count and block.stop > first]
    return cut(np.concatenate([block.residual for block in blocks]), first - blocks[0].first, count)
