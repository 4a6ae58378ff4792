"""Sensors matched by name, however a file spells and orders them."""

import re
from collections.abc import Sequence

import numpy as np

from meg_nb.support.checks import Array, listing, warn


def plain_name(name: str) -> str:
    """Without what differs between files of one system: spaces, case and CTF's serial number."""
    return re.sub(r"\s", "", re.sub(r"-\d{3,4}$", "", str(name).strip())).casefold()


def match_names(wanted: Sequence[str] | Array, offered: Sequence[str] | Array) -> Array:
    """The position in `offered` of each wanted name, or -1."""
    exact = {str(name): i for i, name in enumerate(offered)}
    plain = {plain_name(name): i for i, name in enumerate(offered)}
    # Where loosening would merge two sensors, only exact names are safe.
    if len(plain) < len(exact) or len({plain_name(name) for name in wanted}) < len(set(wanted)):
        plain = {}
    found = [exact.get(str(name), plain.get(plain_name(name), -1)) for name in wanted]
    return np.array(found, dtype=int)


def shared_sensors(names: Array, offered: Sequence[str], bad: Sequence[str], what: str) -> Array:
    """Which of `names` another input has and does not mark bad."""
    present = match_names(names, offered) >= 0
    if present.sum() < max(min(len(names), len(offered)) / 2, 2):
        raise ValueError(
            f"{what} is for other sensors: it has {listing(offered, 3)}, but the data have "
            f"{listing(names, 3)}. Use the one that was made for this recording."
        )
    usable: Array = present & (match_names(names, bad) < 0)
    if not usable.all():
        warn(f"{what} lacks or marks as bad {listing(names[~usable])}, so these are left out.")
    return usable
