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
}


def type_of(kind: str) -> SensorType:
    """Users may name types of their own."""
    return SENSOR_TYPES.get(kind) or SensorType(kind, f"{kind} sensor")


def in_order(kinds: Iterable[str]) -> list[str]:
    """Each type once: those of the table in its order, then the rest."""
    present = set(map(str, kinds))
    return [kind for kind in SENSOR_TYPES if kind in present] + sorted(present - set(SENSOR_TYPES))
