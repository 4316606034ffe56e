"""Finding frames in a stream: search, confirmation, timing and carrier offsets."""

from qmimo.receiver.sync.frame_sync import FrameSync

__all__ = ["FrameSync"]
