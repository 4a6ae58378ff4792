"""Where in the brain an MEG signal comes from, and how many sources there are."""

import lazy_loader

__version__ = "0.1.0"

# Each name in __init__.pyi loads its module when first used, so that importing stays quick.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_OLD_NAMES = {
    "coherence": "field_likeness",
    "coherence_map": "field_likeness_map",
    "partial_coherence": "partial_field_likeness",
}


def __getattr__(name: str) -> object:
    return _load(_OLD_NAMES.get(name, name))
