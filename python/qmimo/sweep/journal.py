"""The record from which an interrupted sweep resumes.

It is JSON Lines. The first line names the format and the sweep; each other is ``[scenario, frame, tallies]``.
"""

import fcntl
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import qmimo
from qmimo.errors import QmimoError
from qmimo.sweep.metrics import Tally
from qmimo.sweep.plan import Scenario

FORMAT = 1
_KIND = "qmimo sweep"
_ADVICE = "choose another folder, or start again with --overwrite"


class Journal:
    """An open journal, which no other sweep can open meanwhile.

    Attributes:
        done: The tallies that it held when opened, by scenario and frame.
    """

    def __init__(self, path: Path, scenarios: Sequence[Scenario], overwrite: bool = False) -> None:
        digest = hashlib.sha256("\n".join(scenario.identity() for scenario in scenarios).encode()).hexdigest()
        self._header = {"kind": _KIND, "format": FORMAT, "version": qmimo.__version__, "sweep": digest}
        self.done: dict[tuple[int, int], list[Tally]] = {}
        self._file = open(path, "a+b")  # noqa: SIM115
        try:
            self._lock()
            self._file.truncate(0 if overwrite else self._read(scenarios))
            if not self._file.seek(0, 2):
                self._write(self._header)
        except QmimoError as error:
            self._file.close()
            raise QmimoError(f"{path}: {error}") from None

    def add(self, scenario: int, frame: int, tallies: Sequence[Tally]) -> None:
        self._write([scenario, frame, tallies])

    def close(self) -> None:
        self._file.close()

    def _write(self, record: object) -> None:
        self._file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
        self._file.flush()

    def _lock(self) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise QmimoError("another sweep is writing it") from None
        except OSError:  # some network file systems have no locks
            pass

    def _read(self, scenarios: Sequence[Scenario]) -> int:
        """Load the records, and return the bytes that they fill. A last line cut short is left out."""
        self._file.seek(0)
        first = self._file.readline(4096)
        if not first:
            return 0
        self._check(first)
        size = len(first)
        for number, line in enumerate(self._file, 2):
            if not line.endswith(b"\n"):
                break
            try:
                scenario, frame, rows = json.loads(line)
                tallies = [Tally._make(row) for row in rows]
                numbers = [value for tally in tallies for value in (*tally[:-1], tally.closed_form or 0)]
                if len(tallies) != len(scenarios[scenario].receivers) or not set(map(type, numbers)) <= {int, float}:
                    raise ValueError
                self.done[scenario, frame] = tallies
            except (ValueError, TypeError, IndexError, RecursionError):
                raise QmimoError(f"line {number} is damaged; delete that line, and its frame is run again") from None
            size += len(line)
        return size

    def _check(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("kind") != _KIND or not line.endswith(b"\n"):
            raise QmimoError(f"not a sweep's journal; {_ADVICE}")
        if header.get("format") != FORMAT or header.get("version") != qmimo.__version__:
            raise QmimoError(
                f"written by gr-qmimo {header.get('version')} in format {header.get('format')}, "
                f"whose results may differ from this one's; {_ADVICE}"
            )
        if header != self._header:
            raise QmimoError(f"holds a different sweep (only frames and errors may change); {_ADVICE}")
