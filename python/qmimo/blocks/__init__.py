"""GNU Radio blocks, one a module: scheduling, tags and messages around the library's stages."""

import sys

try:
    import pmt  # noqa: F401

    from gnuradio import gr  # noqa: F401
except ImportError as error:
    _cause = " ".join(str(error).split())[:120]
    raise ImportError(
        f"the qmimo blocks need GNU Radio 3.10, which {sys.executable} cannot import ({_cause}). Install it from your "
        "system's packages (apt-get install gnuradio), not from PyPI, and use its Python and its NumPy, for example "
        "through /usr/bin/python3 -m venv --system-site-packages"
    ) from None
