"""Spares each Python that the tests start the garbage collector's walks through all of torch's objects.

They take a fifth of an import of torch, and most of the exit. `tests/conftest.py` puts this folder on PYTHONPATH.
The tests of the wheel take it off, so those run as a user's Python does.
"""

import atexit
import gc

gc.set_threshold(100_000, 50, 100)
atexit.register(gc.freeze)
