"""The places in a stream that are worth a close look, in order."""

from qmimo.arrays import Array
from qmimo.link.link import Link
from qmimo.reception.front_end.reader import Reader
from qmimo.reception.search.cleaning import Cleaner, learn_cleaner, murky_blocks
from qmimo.reception.search.scan import Peak, Scan
from qmimo.reception.search.signature import doubt, is_regular

# Delays scanned at a time. What is scanned beyond a frame may turn out to be needless, so it is more only in silence,
# up to so many values on all antennas together.
_STRETCH, _STRETCH_VALUES = 4096, 1 << 16


class Candidates:
    """Scans a stream in blocks that lie on a fixed grid. All places are in symbols.

    A block is *murky* if it may hold interference. It is scanned again after cleaning, unless a strong frame turns out
    to be the cause.

    Attributes:
        peaks: Each stands for the lower ones near it, which are its side lobes or within its `doubt`.
        murky: Where the murky blocks begin that are still to be dealt with.
        scanned: Where the next block begins.
    """

    def __init__(self, link: Link, reader: Reader, scan: Scan) -> None:
        self._reader, self._scan = reader, scan
        self._apart = link.pilot_length if is_regular(link) else min(doubt(link), link.pilot_length)
        self.peaks: list[Peak] = []
        self.murky: list[int] = []
        self.scanned = self._skipped = self._heard = -link.taps
        self._cleaner: Cleaner | None = None

    @property
    def first(self) -> float:
        """No peak lies or will lie before this."""
        return min([self.scanned, *self.murky[:1], *(peak.delay for peak in self.peaks[:1])])

    def blocks_before(self, end: int) -> int:
        """How many more blocks the rows before ``end`` are enough for."""
        return (end - self.scanned - self._scan.overlap) // self._scan.hop

    def scan_on(self, blocks: int) -> None:
        scan = self._scan
        silence = min(self.scanned - self._heard, _STRETCH_VALUES // len(scan.antennas))
        blocks = min(blocks, max(silence, _STRETCH) // scan.hop + 1)
        rows = self._rows(self.scanned, blocks)
        self._merge(scan.peaks(rows, self.scanned))
        self.murky += [self.scanned + scan.hop * block for block in murky_blocks(rows[:, 0], blocks, scan.hop)]
        self.scanned += blocks * scan.hop
        self._heard = self.scanned if self.peaks else self._heard

    def clean(self) -> None:
        """Scan the first murky block again, without its interference."""
        scan, start, cleaner = self._scan, self.murky.pop(0), self._cleaner
        rows = self._rows(start, 1)
        flat = (rows - rows.mean(0)).reshape(len(rows), -1)
        cleaned = cleaner.apply(flat).reshape(rows.shape) if cleaner else rows
        if cleaner is None or murky_blocks(cleaned[:, 0], 1, scan.hop):
            self._cleaner = cleaner = learn_cleaner(flat[:, : rows.shape[2]], scan.antennas)
            cleaned = cleaner.apply(flat).reshape(rows.shape)
        found = [peak._replace(cleaner=cleaner) for peak in scan.peaks(cleaned, start)]
        # A tone can pass for pilots that repeat, so what was seen through one counts for nothing.
        others = [peak for peak in self.peaks if not start <= peak.delay < start + scan.hop]
        found += [
            peak._replace(cleaner=cleaner) for peak in self.peaks if peak not in others and not len(cleaner.tones)
        ]
        self.peaks = []
        self._merge(sorted(others + found, key=lambda peak: peak.delay))

    def skip_to(self, delay: int) -> None:
        """No frame starts before ``delay``."""
        self._skipped, self.peaks = delay, [peak for peak in self.peaks if peak.delay >= delay]
        self.murky = [start for start in self.murky if start + self._scan.hop > delay]
        self.scanned += max(delay - self.scanned, 0) // self._scan.hop * self._scan.hop

    def return_to(self, delay: int) -> None:
        """Forget what was seen from ``delay`` on, because the stream now reads differently."""
        self._skipped, self.peaks, self.murky, self._cleaner = delay, [], [], None
        self.scanned += (delay - self.scanned) // self._scan.hop * self._scan.hop

    def _rows(self, start: int, blocks: int) -> Array:
        scan, reader = self._scan, self._reader
        return reader.skim(start * reader.period, blocks * scan.hop + scan.overlap, scan.antennas, scan.phases)

    def _merge(self, found: list[Peak]) -> None:
        peaks = self.peaks
        for peak in found:
            if peak.delay >= self._skipped and (not peaks or peak.delay - peaks[-1].delay >= self._apart):
                peaks.append(peak)
            elif peaks and peak.height > peaks[-1].height:
                peaks[-1] = peak
