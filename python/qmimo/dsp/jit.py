"""How every kernel is compiled: without the GIL, and cached on disk where that is possible."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Not "nnan" or "ninf": kernels do meet infinities, and test for them.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def _cache_folder() -> str:
    """A folder named after this package's source.

    numba renews a cached kernel only when its own file changes, not when a kernel that it calls does. So a kernel
    may call only those of its own file and of this package.
    """
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(root, "qmimo", hashlib.sha256(source).hexdigest()[:12])


_CACHE_FOLDER = _cache_folder()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on its first call from Python."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER
    try:
        return numba.jit(function, nopython=True, cache=True, **options)
    except RuntimeError:  # nowhere to write a cache
        return numba.jit(function, nopython=True, **options)
    finally:
        numba.config.CACHE_DIR = theirs


def helper(function: Callable[..., Any]) -> Any:
    """Compile ``function`` for other kernels only, which is quicker. Calling it from Python would crash."""
    return numba.jit(
        function,
        nopython=True,
        fastmath=_FAST_MATH,
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )
