"""Import matplotlib whatever ``MPLBACKEND`` says.

Jupyter passes its own backend on to commands in other environments. Where it is absent, the import would fail.
"""

import os
import sys
from contextlib import suppress

if "matplotlib" not in sys.modules and os.environ.get("MPLBACKEND"):
    _backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = _backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend
