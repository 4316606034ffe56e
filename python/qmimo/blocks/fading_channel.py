"""The users' waveforms to the antennas' signals."""

import threading
from collections.abc import Sequence
from typing import Any

from gnuradio import gr
from qmimo import limits
from qmimo.arrays import Array
from qmimo.blocks.support.base import Block, buffer_items, vectors
from qmimo.blocks.support.packets import LENGTH, read_tags
from qmimo.errors import unknown
from qmimo.link.link import Link, check_link, sampled
from qmimo.uplink.channel import FadingChannel, noise_power
from qmimo.uplink.impairments import Impairments

IMPAIRMENTS = (
    *("carrier_offset", "carrier_drift", "phase_noise", "delay", "clock_error", "steady", "stagger", "power_imbalance"),
    *("true_profile", "rician", "channels", "ray_symbol_rate", "doppler"),
    *("interferer", "interferer_db", "interferer_taps", "tone_frequency", "burst_share"),
    *("weak", "weak_db", "late", "late_samples"),
)


class fading_channel(Block):
    """Multipath and noise, from K-vectors of unit-energy symbols to M-vectors. Tags pass through.

    The channel is drawn anew at each ``tx_sob`` or ``packet_len`` tag, unless ``hold`` keeps the first draw.
    ``impairments`` are those of ``qmimo simulate`` that belong to users, paths and interference.
    ``sample_rate`` is needed for a link that has a ``symbol_rate`` in place of its samples per symbol.
    """

    def __init__(
        self,
        link: Link,
        antennas: int,
        ebn0: float = 10.0,
        *,
        seed: int = 0,
        hold: bool = False,
        sample_rate: float | None = None,
        **impairments: Any,
    ) -> None:
        check_link(link)
        link = sampled(
            link, None if sample_rate is None else limits.real_number("sample_rate", sample_rate, 1e-3, limits.HERTZ)
        )
        channel = FadingChannel(link, antennas, ebn0, Impairments(**_of_the_channel(impairments)), seed)
        item = vectors(limits.check_antennas(antennas))
        super().__init__("fading_channel", [vectors(link.users)], [item])
        self._changing = threading.Lock()
        self.set_tag_propagation_policy(gr.TPP_ONE_TO_ONE)
        self.ask_input_buffer(buffer_items(vectors(link.users), link.frame_samples))
        self.set_min_output_buffer(0, buffer_items(item, link.frame_samples))
        self._link, self._channel, self._hold = link, channel, hold

    def set_ebn0(self, ebn0: float) -> None:
        noise_power(self._link, ebn0)  # refuses a bad value here, not in the scheduler
        self._channel.ebn0 = ebn0

    def set_impairments(self, **changes: Any) -> None:
        with self._changing:
            self._channel.impairments = self._channel.impairments.changed(_of_the_channel(changes))

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        count, first = min(len(inputs[0]), len(outputs[0])), self.nitems_read(0)
        tags = [] if self._hold else read_tags(self.gateway, first, first + count)
        starts = {tag.offset - first for tag in tags if tag.key in (LENGTH, "tx_sob")}
        edges = sorted({0, *starts, count})
        for start, end in zip(edges, edges[1:]):
            if start in starts:
                self._channel.redraw()
            outputs[0][start:end] = self._channel.process(inputs[0][start:end])
        self.consume(0, count)
        return count


def _of_the_channel(impairments: dict[str, Any]) -> dict[str, Any]:
    if strange := [key for key in impairments if key not in IMPAIRMENTS]:
        raise unknown("channel impairment", strange[0], IMPAIRMENTS)
    return impairments
