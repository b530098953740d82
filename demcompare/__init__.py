"""How accurate is a digital elevation model? Robust statistics over every cell, in flat memory.

>>> result = demcompare.compare("dem.tif", "reference.tif")
>>> result.overall.nmad
"""

import os

import lazy_loader

from demcompare import moved

# The public names are those in public.pyi. Each is imported on first use, so that `--help` starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, os.path.join(os.path.dirname(__file__), "public.pyi"))
moved.register()
