"""What the name of an EEG channel says, as people really write it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from meg_nb.support.checks import Array

_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # from the 10-20 to the 10-10 system
_COMMON_REFERENCE = r"ref\d?|le|lm|ar|av|avg|ave|avr|car|a1\+?a2|m1\+?m2|a12|gnd|com"
# Files often call these EEG. The first that matches holds.
_NO_ELECTRODES = {
    "eog": r".*eog.*|[lr]oc|(io|so|lo)[12]?|[lr]?eye.*",
    "ecg": r".*e[ck]g.*|heart.*",
    "stim": r"status|sti\d*|stim.*|trig.*|trg\d*|events?|mark(er)?s?|mk\d*",
    "misc": r".*emg.*|chin.*|resp.*|gsr\d*|eda|temp.*|plet.*|ppg|pulse|sp?a?o2|photic.*|exg\d+"
    r"|erg(o-?)?.*|aux.*|misc.*|dc\d+|acc.*|gyro.*|[xyz]_?dir|audio.*|photo.*|ibi|bursts|suppr",
}


def _parts(name: str) -> list[str]:
    """The electrode, and after it what it was measured against."""
    text = re.sub(r"^(eeg|pol)[\s_:-]*(?=\w)", "", str(name).strip().casefold())
    parts = (re.sub(r"[\s.]", "", part) for part in re.split(r"[-–:/]", text, maxsplit=1))
    numbers = (re.sub(r"^(?:e|ch|chan)?0*(?=\d+$)", "", part) for part in parts)
    return [_RENAMED.get(part, part) for part in numbers]


def electrode_key(name: str) -> str:
    """The same for "FP1", "Fp1." and "EEG Fp1-REF", for T3 and T7, and for "EEG 001" and "E1"."""
    return re.sub(rf"_({_COMMON_REFERENCE})$", "", _parts(name)[0])


def match_electrodes(wanted: Sequence[str] | Array, offered: Sequence[str] | Array) -> Array:
    """The position in `offered` of each wanted name, or -1."""
    exact = {str(name): at for at, name in enumerate(offered)}
    loose = {electrode_key(name): at for at, name in reversed(list(enumerate(offered)))}
    return np.array([exact.get(str(n), loose.get(electrode_key(n), -1)) for n in wanted], int)


def channel_kind(name: str) -> str:
    """One of "eog", "ecg", "stim", "misc" and "eeg"."""
    key = re.sub(r"[\s_]", "", electrode_key(name))
    return next((kind for kind, form in _NO_ELECTRODES.items() if re.fullmatch(form, key)), "eeg")


def are_bipolar(names: Sequence[str] | Array, known: Collection[str]) -> Array:
    """Which are measured against an electrode of the keys `known` that most do not share."""
    seconds = [(*_parts(name), "")[1] for name in names]
    against = [second if second in known else "" for second in seconds]
    usual, count = Counter(against).most_common(1)[0]
    shared = usual if count > max(len(names) * 2 / 3, 1) else ""
    return np.array([second not in ("", shared) for second in against])
