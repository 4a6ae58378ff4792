"""Between the crosshair, in metres, and the voxel that it stands on."""

from meg_nb.plots.brain.overlay import Head
from meg_nb.settings.state import State
from meg_nb.support.checks import Array


def crosshair_voxel(state: State, head: Head, peak: int) -> int:
    if state.crosshair is None:
        return peak
    distance, voxel = head.tree.query(state.crosshair)
    if distance > 0.05:
        raise ValueError("The crosshair is outside the brain. Give metres in the head frame.")
    return int(voxel)


def move_crosshair(state: State, head: Head, place: Array) -> None:
    state.crosshair = head.points[head.tree.query(place)[1]].round(6)
