"""Which annotations mark a bad span or a seam, and which are conditions with a like name."""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any

_BEGINS = re.compile("bad|edge", re.IGNORECASE)  # MNE's convention
_OTHER_WORD = re.compile("([Bb]ad|[Ee]dge)[a-z]|(BAD|EDGE)[A-Z]")
_FEWEST = 3  # times that a condition occurs


def mark_names(annotations: Any, conditions: Collection[str] = ()) -> tuple[set[str], list[str]]:
    """The marks' names, and those of them that may be conditions. `conditions` surely are.

    A stimulus lasts as long as the other stimuli, and a bad span as long as its artefact.
    """
    lengths = defaultdict(list)
    for name, duration in zip(annotations.description, annotations.duration, strict=True):
        lengths[str(name)].append(round(float(duration), 2))
    alike = {name for name in lengths if _BEGINS.match(name) and name not in conditions}
    usual = {length for name in lengths.keys() - alike for length in lengths[name]}
    marks, doubtful = set(), []
    for name in sorted(alike):
        own = set(lengths[name])
        if _OTHER_WORD.match(name) and (name[0] in "Ee" or own <= usual | {0.0}):
            continue
        marks.add(name)
        if own <= usual and len(lengths[name]) >= _FEWEST and not name[:3].isupper():
            doubtful.append(name)
    return marks, doubtful
