"""How many threads a block uses."""

from qmimo import limits
from qmimo.cores import available_cores


def count_workers(workers: int | None) -> int:
    """Threads for a block: as given, or for None or 0 one a core, up to 8."""
    return limits.whole_number("workers", workers or min(available_cores(), 8), 1, 256)
