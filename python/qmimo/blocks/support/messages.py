"""Message ports that lose nothing at the end of a stream, and do not flood a slow reader."""

import gc
import time
from collections.abc import Callable
from typing import Any

import pmt

from gnuradio import gr
from qmimo.blocks.support.base import Block
from qmimo.blocks.support.values import Pmt, symbol

_BACKLOG = 2048
_STALL_SECONDS = 10.0


def _family(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [kind, *(member for child in children for member in _family(child))]


def _blocks_by_alias() -> dict[str, Any]:
    """Every Python block, and every block that is an attribute of a flowgraph, as all are in one that GRC wrote.

    GNU Radio names a port's subscribers, but gives Python no way from a name to a block.
    """
    kinds = (gr.gateway.gateway_block, gr.hier_block2)
    found: list[Any] = []
    for item in gc.get_referrers(*(member for kind in kinds for member in _family(kind))):
        if issubclass(type(item), kinds):
            found += [value for value in list(vars(item).values()) if issubclass(type(value), gr.gr_python.block)]
    return {block.alias(): block for block in found}


class Publisher:
    """An output message port. GNU Radio's message queues have no limit, so its owner holds back while `congested`."""

    def __init__(self, block: Block, port: str) -> None:
        block.message_port_register_out(symbol(port))
        self._gateway = block.gateway
        self._port = symbol(port)
        self._published = 0
        self._readers: list[tuple[Any, Pmt]] | None = None
        self._last_change = (0, 0.0)

    @property
    def subscribed(self) -> bool:
        return not pmt.is_null(self._gateway.message_subscribers(self._port))

    def publish(self, message: Pmt) -> None:
        self._gateway.message_port_pub(self._port, message)
        self._published += 1

    def forget_readers(self) -> None:
        """To be called when the flowgraph may change."""
        self._published, self._readers = 0, None

    def congested(self) -> bool:
        """Whether a reader is far behind, after a short wait if so. One that has stopped reading does not count."""
        if self._published < _BACKLOG:
            return False
        if self._readers is None:
            self._readers = self._find_readers()
        backlog = max((block.nmsgs(port) for block, port in self._readers if not block.finished()), default=0)
        if backlog < _BACKLOG:
            self._last_change = (0, 0.0)
            return False
        if backlog != self._last_change[0]:
            self._last_change = (backlog, time.monotonic())
        elif time.monotonic() - self._last_change[1] > _STALL_SECONDS:
            self._readers = [(block, port) for block, port in self._readers if block.nmsgs(port) < backlog]
        time.sleep(0.002)
        return True

    def _find_readers(self) -> list[tuple[Any, Pmt]]:
        subscribers = self._gateway.message_subscribers(self._port)
        pairs = [pmt.nth(index, subscribers) for index in range(pmt.length(subscribers))]
        blocks = _blocks_by_alias() if pairs else {}
        return [(blocks[str(pmt.car(pair))], pmt.cdr(pair)) for pair in pairs if str(pmt.car(pair)) in blocks]


class Inlet(Block):
    """One input message port as a block of its own.

    A block ends when the first of its publishers does. Two ports that must outlive each other need two blocks.
    """

    PORT = "in"

    def __init__(
        self,
        name: str,
        take: Callable[[Pmt], None],
        begin: Callable[[], None] = lambda: None,
        end: Callable[[bool], None] = lambda finished: None,
    ) -> None:
        """``end`` is told whether the publisher finished, as opposed to the flowgraph being stopped."""
        super().__init__(name)
        self._take, self._begin, self._end = take, begin, end
        self.message_port_register_in(symbol(self.PORT))
        self.set_msg_handler(symbol(self.PORT), self.receive)

    def receive(self, message: Pmt) -> None:
        self.take_message(self._take, message)

    def begin(self) -> None:
        self._begin()

    def end(self) -> None:
        # The scheduler may see the publisher's end before its last message.
        for _ in range(self.nmsgs(symbol(self.PORT))):
            self.receive(self.delete_head_nowait(symbol(self.PORT)))
        self._end(self.finished())
