"""Where in the brain an MEG signal comes from, and how many sources there are."""

import lazy_loader

__version__ = "0.1.0"

# Each name in __init__.pyi loads its module when first used, so that importing stays quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
