"""The base of every block: errors that end the flowgraph, large buffers, and a safe lifetime."""

import math
import mmap
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pmt

from gnuradio import gr
from qmimo.arrays import Array
from qmimo.blocks.support.values import Pmt, symbol
from qmimo.errors import QmimoError

# Plain integers, because some releases reject GNU Radio's own enum as the result of work.
DONE = -1
_PRODUCED = -2
# The longest wait inside work, in seconds. The scheduler can stop a block only between calls.
PATIENCE = 0.05

_ROOMY_BUFFER = 2**22
_LARGEST_BUFFER = 2**26
_pinned: set[object] = set()


def vectors(width: int) -> np.dtype:
    """The type of a stream of ``width``-element complex vectors."""
    return np.dtype((np.complex64, (width,)))


def buffer_items(item: np.dtype, frame_items: int, frames: int = 8) -> int:
    """Items for a buffer of ``frames`` frames, more if they are small and fewer if they are huge.

    The result fills whole pages, so GNU Radio has no need to round it up.
    """
    items = max(frames * frame_items, min(max(32 * frame_items, 8192), _ROOMY_BUFFER // item.itemsize))
    granule = mmap.PAGESIZE // math.gcd(mmap.PAGESIZE, item.itemsize)
    return -(-min(items, _LARGEST_BUFFER // item.itemsize) // granule) * granule


def _keep_alive(block: object) -> None:
    """Keep a block that is being connected for as long as its flowgraph can call it.

    GNU Radio holds no reference to a Python block, and crashes if it has been collected. A hierarchical block of
    someone else's may be collected too, so what is connected inside one is kept for good.
    """
    frame: Any = sys._getframe(2)
    while frame.f_code.co_name == "<listcomp>":
        frame = frame.f_back
    owner = frame.f_locals.get("self") if frame.f_globals.get("__name__") == "gnuradio.gr.hier_block2" else None
    if owner is not block:
        ours = isinstance(owner, gr.top_block | Hierarchy)
        (vars(owner).setdefault("_qmimo_blocks", set()) if ours else _pinned).add(block)


class Block(gr.basic_block):
    """A block whose `step`, `begin` and `end` may raise: the error is logged and kept, and the block's stream ends.

    Attributes:
        error: What ended the block early, or None.
        dropped: Frames or packets that it could not use.
    """

    def __init__(self, name: str, inputs: Any = (), outputs: Any = ()) -> None:
        super().__init__(name, inputs, outputs)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.log = gr.logger(name)
        self.error: Exception | None = None
        self.dropped = 0
        self._drops_told = 0
        self._input_items = 0

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        """As ``general_work``."""
        raise NotImplementedError

    def begin(self) -> None:
        """Called when the flowgraph starts or is unlocked. Either way, items are counted from 0 and no tag is left."""

    def end(self) -> None:
        """Called when the block's stream ends, and when the flowgraph is stopped or locked."""

    def ask_input_buffer(self, items: int) -> None:
        """Have the block upstream, whoever wrote it, get a buffer of at least ``items``."""
        self._input_items = items
        # GNU Radio allocates 2 * (decimation + 1) items ahead of a block. The true rate is set once it has.
        self.set_relative_rate(4, max(2 * items - 3, 4))

    def produced(self, counts: Sequence[int]) -> int:
        """What `step` returns after writing a different number of items to each output."""
        for port, count in enumerate(counts):
            self.gateway.produce(port, count)
        return _PRODUCED

    def drop(self, reason: str) -> None:
        """Count something that is lost, and say so ever more rarely."""
        self.dropped += 1
        if self.dropped > 2 * self._drops_told:
            self._drops_told = self.dropped
            self.log.warn(f"dropped {reason} ({self.dropped} so far)")

    def attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """The action's result, or `DONE` if it raises."""
        try:
            return action(*arguments)
        except Exception as error:
            self.error = error
            self.log.error(describe(error))
            return DONE

    def take_message(self, take: Callable[[Pmt], None], message: Pmt) -> None:
        """Pass a message to ``take``. One that it refuses is a counted drop."""
        try:
            take(message)
        except Exception as error:
            self.drop(f"a message: {describe(error)}")

    def general_work(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        return DONE if self.error else self.attempt(self.step, inputs, outputs)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1] * ninputs

    def start(self) -> bool:
        self.error = None
        self.set_relative_rate(1, 1)
        self.attempt(self.begin)
        return True

    def stop(self) -> bool:
        self.attempt(self.end)
        if self._input_items:
            self.ask_input_buffer(self._input_items)
        if self.dropped > self._drops_told:
            self._drops_told = self.dropped
            self.log.warn(f"dropped {self.dropped} in all")
        return True

    def to_basic_block(self) -> Any:
        _keep_alive(self)
        return super().to_basic_block()


class Source(Block):
    """A block with no input stream. When it has written nothing, the scheduler lets it sleep until a message."""

    def __init__(self, name: str, outputs: Any) -> None:
        super().__init__(name, (), outputs)
        self.message_port_register_in(symbol("wake"))
        self.set_msg_handler(symbol("wake"), self.awake)

    def wake(self) -> None:
        """Have the scheduler call `step` again. Any thread may ask."""
        self.gateway._post(symbol("wake"), pmt.PMT_NIL)

    def awake(self, message: Pmt) -> None:
        pass

    def pause(self, seconds: float) -> int:
        """What `step` returns to be called again after a short wait."""
        time.sleep(min(seconds, PATIENCE))
        self.wake()
        return 0


class Hierarchy(gr.hier_block2):
    """A block made of `Block`s, which answers for their errors and drops."""

    def __init__(self, name: str, parts: Sequence[Any], inputs: Sequence[int] = (), outputs: Sequence[int] = ()):
        """``inputs`` and ``outputs`` are the item sizes of the stream ports."""
        super().__init__(name, *(gr.io_signature.makev(len(s), len(s), list(s) or [0]) for s in (inputs, outputs)))
        self._parts = parts

    def take_messages(self, port: str, inlet: Any) -> None:
        """Give the block an input message port that leads to an `Inlet`."""
        self.message_port_register_hier_in(port)
        self.msg_connect(self, port, inlet, inlet.PORT)

    @property
    def error(self) -> Exception | None:
        return next((part.error for part in self._parts if part.error), None)

    @property
    def dropped(self) -> int:
        return sum(part.dropped for part in self._parts)

    def to_basic_block(self) -> Any:
        _keep_alive(self)
        return self._impl.to_basic_block()


def describe(error: Exception) -> str:
    """One line for bad input, and the traceback for a fault of ours."""
    if isinstance(error, QmimoError | OSError):
        return str(error)
    return "".join(traceback.format_exception(error)).strip()
