"""A multi-user single-carrier receiver for antenna arrays with coarse ADCs.

The names in ``__all__`` are the public API. Each loads on first use, so that the command line starts quickly and
GNU Radio is needed only for the blocks.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from qmimo import receiver
from qmimo.errors import QmimoError, QmimoWarning

if TYPE_CHECKING:
    from qmimo.link.link import Link
    from qmimo.receiver.receiver import Receiver
    from qmimo.receiver.results import Frame, Packet

__version__ = "0.1.0"
__all__ = ["Frame", "Link", "Packet", "QmimoError", "QmimoWarning", "Receiver"]

_LIBRARY = {
    "Link": "link.link",
    "Receiver": "receiver.receiver",
    "Frame": "receiver.results",
    "Packet": "receiver.results",
}
_BLOCKS = (
    "adc_quantizer",
    "capture_sink",
    "capture_source",
    "error_counter",
    "fading_channel",
    "frame_sync",
    "lmmse_estimator",
    "packet_decoder",
    "packet_detector",
    "receiver",
    "transmitter",
    "uplink_source",
)


def _block(name: str) -> Any:
    return getattr(importlib.import_module(f"qmimo.blocks.{name}"), name)


def __getattr__(name: str) -> Any:
    if name in _LIBRARY:
        return getattr(importlib.import_module(f"qmimo.{_LIBRARY[name]}"), name)
    if name in _BLOCKS:
        return _block(name)
    raise AttributeError(f"module 'qmimo' has no attribute {name!r}")


class _ReceiverPackage(ModuleType):
    """``qmimo.receiver`` names both a package and a block, so calling the package makes the block."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _block("receiver")(*args, **kwargs)


receiver.__class__ = _ReceiverPackage
