"""Checks of the arguments that several blocks take."""

from dataclasses import fields
from typing import Any

from qmimo import limits
from qmimo.cores import available_cores
from qmimo.errors import QmimoError, unknown
from qmimo.link.link import Link
from qmimo.receiver.detection import check_options
from qmimo.receiver.options import Options


def check_link(link: object) -> None:
    if not isinstance(link, Link):
        raise QmimoError(f"link must be a qmimo.Link, not {type(link).__name__}; Link.load reads a link file")


def checked_options(link: Link, given: dict[str, Any], but: tuple[str, ...] = ()) -> Options:
    """Options that can run on this link. The fields in ``but`` belong to another block."""
    known = [field.name for field in fields(Options) if field.name not in but]
    if strange := [key for key in given if key not in known]:
        raise unknown("option", strange[0], known)
    options = Options(**given)
    check_options(link, options)
    return options


def count_workers(workers: int | None) -> int:
    """Threads for a block: as given, or for None or 0 one a core, up to 8."""
    return limits.whole_number("workers", workers or min(available_cores(), 8), 1, 256)
