"""What each type of sensor is called, and how its values are shown."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class SensorType:
    label: str
    noun: str
    unit: str = "data's unit"
    scale: float = 1.0  # from SI to that unit
    plausible: tuple[float, float] = (0.0, 0.0)  # how much such sensors can vary, in SI
    colour: str = "#cc79a7"


SENSOR_TYPES = {
    "mag": SensorType("Magnetometers", "magnetometer", "fT", 1e15, (3e-16, 1e-8), "#1f83c4"),
    "grad": SensorType("Gradiometers", "gradiometer", "fT/cm", 1e13, (1e-14, 1e-7), "#009e73"),
    "eeg": SensorType("Electrodes", "electrode", "µV", 1e6, (2e-8, 5e-2), "#d55e00"),
}
# What `load` can take from a file.
SENSOR_CHOICES = {
    "auto": "MEG, or EEG if there is no MEG",
    "meg": "MEG",
    "eeg": "EEG",
    "both": "MEG and EEG",
}
_ENOUGH_ELECTRODES = 24


def few_electrodes(types: Iterable[str]) -> list[str]:
    """The warning, if these sensors are to place a source."""
    kinds = list(map(str, types))
    if set(kinds) != {"eeg"} or len(kinds) >= _ENOUGH_ELECTRODES:
        return []
    return [
        f"With only {len(kinds)} electrodes, a source may be placed centimetres off, and several "
        "may pass for one. Trust times and differences more than places."
    ]


def type_of(kind: str) -> SensorType:
    """Users may name types of their own."""
    return SENSOR_TYPES.get(kind) or SensorType(kind, f"{kind} sensor")


def in_order(kinds: Iterable[str]) -> list[str]:
    """Each type once: those of the table in its order, then the rest."""
    present = set(map(str, kinds))
    return [kind for kind in SENSOR_TYPES if kind in present] + sorted(present - set(SENSOR_TYPES))
