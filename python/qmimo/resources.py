"""Where the GRC block definitions and the example flowgraphs are."""

from pathlib import Path
from typing import Literal

from qmimo.errors import QmimoError


def folder(name: Literal["grc", "examples"]) -> Path:
    """The folder, which is inside an installed package, and at the top of a checkout."""
    package = Path(__file__).resolve().parent
    for candidate in (package / name, package.parents[1] / name):
        if candidate.is_dir():
            return candidate
    raise QmimoError(f"this installation of gr-qmimo has no {name} folder; install it again")
