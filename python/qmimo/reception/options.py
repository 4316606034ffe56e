"""The choices that a user has about the receiver. The library, the commands and the blocks all take them from here."""

import importlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from qmimo import limits
from qmimo.errors import QmimoError, unknown
from qmimo.link.link import Link, check_link
from qmimo.reception.detectors import DETECTORS
from qmimo.reception.detectors.registry import check_detector, check_name

HARD_ITERATIONS, SOFT_ITERATIONS = 2, 7
CHOICES = {
    "detector": DETECTORS,
    "estimator": ("white", "exact", "inversion-free"),
    "rule": ("max-log", "sum-product"),
    "feedback": ("auto", "hard", "soft"),
    "start": ("linear", "zero"),
}


@dataclass(frozen=True, eq=False)
class Options:
    """Attributes:
    detector: A built-in detector's name, ``"module:function"``, an entry point's name, or a function.
    estimator: Which LMMSE channel estimator.
    iterations: Forward and backward sweeps of ``umpa``; None is 2 with hard feedback and 7 with soft.
    memory: Symbols in each user's trellis state: the paper's J.
    rule: How messages are marginalised.
    feedback: Whether decisions or posterior means are fed back; ``auto`` is soft where hard would collapse.
    start: The first tentative decisions: from the linear equaliser, or none as in the paper.
    adc_bits: The ADC's resolution; 0 is unquantized, and None learns it from the samples.
    prior_llrs: What is known of the bits beforehand: (users, bits) for every frame, or (frames, users, bits).
    decoder_rounds: The most times that the LDPC decoder's output goes back to the detector; None leaves it to each.
    """

    detector: Any = "umpa"
    estimator: str = "white"
    iterations: int | None = None
    memory: int = 0
    rule: str = "max-log"
    feedback: str = "auto"
    start: str = "linear"
    adc_bits: int | None = None
    prior_llrs: Any = None
    decoder_rounds: int | None = None

    def __post_init__(self) -> None:
        check_name(self.detector)
        for key, known in CHOICES.items():
            if key != "detector" and getattr(self, key) not in tuple(known):
                raise unknown(key, getattr(self, key), known)
        for key, least in (("iterations", 1), ("decoder_rounds", 0)):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, limits.whole_number(key, getattr(self, key), least))
        object.__setattr__(self, "memory", limits.whole_number("memory", self.memory, 0))
        if self.adc_bits is not None:
            object.__setattr__(self, "adc_bits", limits.check_adc_bits(self.adc_bits) or 0)
        if self.feedback == "soft" and self.hard_only:
            key = self.hard_only[0]
            raise QmimoError(f"{key} {getattr(self, key)} is for hard feedback; soft feedback has no trellis")

    @property
    def hard_only(self) -> list[str]:
        """The options that were changed and that only hard feedback has. With any, ``auto`` means ``hard``."""
        return [key for key in ("memory", "rule", "start") if getattr(self, key) != getattr(Options, key)]


def checked_options(link: Link, given: dict[str, Any], but: tuple[str, ...] = ()) -> Options:
    """The options ``given`` by name, if they can run on this link. Those in ``but`` are not the caller's to take."""
    known = [field.name for field in fields(Options) if field.name not in but]
    if strange := [key for key in given if key not in known]:
        raise unknown("option", strange[0], known)
    options = Options(**given)
    check_options(link, options)
    return options


def check_options(link: Link, options: Options) -> None:
    """Refuse options that cannot run on this link. This loads the detector, which making `Options` does not."""
    check_link(link)
    check_detector(link, options)
    if options.estimator == "exact":
        importlib.import_module("qmimo.reception.estimation.exact").check(link)
    if options.prior_llrs is not None:
        llrs, shape = np.asarray(options.prior_llrs), (link.users, link.frame_bits)
        if llrs.ndim not in (2, 3) or llrs.shape[-2:] != shape:
            raise QmimoError(f"prior LLRs must have shape {shape}, or that for each frame, not {llrs.shape}")
        if llrs.dtype.kind not in "iuf" or np.isnan(llrs).any():
            raise QmimoError("prior LLRs must be real numbers")
