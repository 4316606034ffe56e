"""``from gnuradio import qmimo`` gives the ``qmimo`` package itself.

The folder above must hold no ``__init__.py``: one there would hide GNU Radio.
"""

import sys

import qmimo

sys.modules[__name__] = qmimo
