"""Power-delay profiles."""

import numpy as np

from qmimo.arrays import Array
from qmimo.errors import QmimoError

PROFILES = ("cost207", "uniform")


def tap_powers(profile: str | Array, taps: int, users: int) -> Array:
    """The power of each tap, (taps, users), summing to 1 for each user: the paper's rho.

    ``profile`` is a name, ``taps`` powers, or such a list for each user.
    """
    if isinstance(profile, str):
        powers = np.logspace(0, -3, taps) if profile == "cost207" else np.ones(taps)
    else:
        powers = profile
    if powers.shape not in ((taps,), (users, taps)) or np.iscomplexobj(powers):
        raise QmimoError(f"profile must list {taps} powers, one a tap, or {users} such lists, one a user")
    if (powers < 0).any() or not powers.any(axis=-1).all():
        raise QmimoError("profile must hold linear powers (not dB): none negative, and not all zero")
    powers = powers / powers.max(axis=-1, keepdims=True)
    return np.broadcast_to(powers / powers.sum(axis=-1, keepdims=True), (users, taps)).T.copy()
