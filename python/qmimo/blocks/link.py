"""What GRC's link variable calls when the link is in a file."""

import os

from qmimo.capture.open import open_capture
from qmimo.errors import QmimoError
from qmimo.link.link import Link


def load_link(path: str) -> Link:
    """The link in a link file, or the one that a SigMF recording embeds."""
    if not path:
        raise QmimoError("name a link file, or a recording that embeds its link")
    if os.path.isfile(path) and ".sigmf" not in os.path.basename(path).lower() or path.lower().endswith(".toml"):
        return Link.load(path)
    link = open_capture(path).link
    if link is None:
        raise QmimoError(f"{path} embeds no link; name a link file")
    return link


def preview_link(path: str) -> Link | None:
    """The same while a flowgraph is edited, when the file may not exist yet, or lie relative to another folder."""
    return load_link(path) if os.path.isfile(path) else None
