"""The places of EEG electrodes: from the file, from a montage, or by their standard names."""

import os
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from meg_nb.head.anatomy import template
from meg_nb.head.anatomy.head_shape import surrounds
from meg_nb.head.geometry import fit_sphere, frame_of_landmarks, transform
from meg_nb.head.sensors.electrode_names import match_electrodes
from meg_nb.support.checks import Array, listing
from meg_nb.support.file_errors import reading
from meg_nb.support.wording import worded

_HEAD_RADII, _USUAL_RADIUS = (0.045, 0.13), 0.095
_FEWEST_NAMED = 6
_TURNED = np.radians(45)  # no head frame is tilted so far against the template's
_MISPLACED = 0.04


@dataclass(frozen=True, eq=False)
class Montage:
    """In metres and the head frame."""

    names: Array
    positions: Array
    origin: str  # for `check`, after "Places from"
    landmarks: Array | None = None
    head_shape: Array = field(default_factory=lambda: np.empty((0, 3)))

    def places_of(self, names: Array) -> Array:
        """NaN for those that it lacks."""
        return np.vstack([self.positions, np.full(3, np.nan)])[match_electrodes(names, self.names)]

    def moved(self, affine: Array) -> "Montage":
        return replace(
            self,
            positions=transform(affine, self.positions),
            landmarks=None if self.landmarks is None else transform(affine, self.landmarks),
            head_shape=transform(affine, self.head_shape),
        )


def _built_in(name: str) -> Any:
    """Under the names that any version of MNE has had for it; None if there is no such."""
    import mne

    known = {kind.casefold(): kind for kind in mne.channels.get_builtin_montages()}
    plain = name.casefold()
    spellings = (plain, plain.replace("standard", "colin27"), plain.replace("colin27", "standard"))
    kind = next((known[one] for one in spellings if one in known), None)
    return None if kind is None else mne.channels.make_standard_montage(kind)


def _from_mne(montage: Any, origin: str) -> Montage:
    found = montage.get_positions()
    if not found["ch_pos"]:
        raise ValueError("The montage has no named electrodes. Give one with names and places.")
    marks = [found[name] for name in ("lpa", "nasion", "rpa")]
    result = Montage(
        np.array(list(found["ch_pos"])),
        np.array(list(found["ch_pos"].values()), dtype=float),
        origin,
        None if any(mark is None for mark in marks) else np.array(marks, dtype=float),
        np.reshape([] if found["hsp"] is None else found["hsp"], (-1, 3)),
    )
    if found["coord_frame"] == "head" or result.landmarks is None:
        return result
    return result.moved(frame_of_landmarks(result.landmarks))


def _read_file(path: Path) -> Any:
    import mne

    readers = {
        ".fif": mne.channels.read_dig_fif,
        ".bvct": mne.channels.read_dig_captrak,
        ".hpts": mne.channels.read_dig_hpts,
        ".dat": mne.channels.read_dig_dat,
        ".xml": mne.channels.read_dig_egi,
    }
    if reader := readers.get(path.suffix.lower()):
        return reader(path)
    # Some formats hold only directions. The others keep their size, which may be the person's.
    try:
        return mne.channels.read_custom_montage(path, head_size=None)
    except (ValueError, TypeError):
        return mne.channels.read_custom_montage(path)


def read_montage(montage: Any) -> Montage | None:
    import mne

    if montage is None:
        return None
    if isinstance(montage, mne.channels.DigMontage):
        return _from_mne(montage, "the montage")
    if not isinstance(montage, str | os.PathLike):
        raise TypeError(
            f"montage must be a name, a file or MNE's DigMontage, not {type(montage).__name__}."
        )
    if isinstance(montage, str) and (named := _built_in(montage)) is not None:
        return _from_mne(named, f"the montage {montage}, for an average head")
    if not Path(montage).suffix:
        raise ValueError(
            f"Unknown montage {str(montage)!r}. Give a file, or one of "
            f"{listing(mne.channels.get_builtin_montages(), 40)}."
        )
    with reading(montage, "the places of electrodes") as path:
        return _from_mne(_read_file(path), path.name)


@cache
def standard_montage() -> Montage:
    return _from_mne(_built_in("standard_1005"), "their standard names, for an average head")


@cache
def _standard_in_mni() -> Montage:
    montage = standard_montage()
    return montage.moved(template.fit_template(montage.landmarks, montage.positions)[0])


def _similarity(points: Array, targets: Array, mirror: bool = False) -> tuple[Array, float]:
    """The turn, scale and shift that bring points nearest their targets; and the typical miss."""
    ours, theirs = points - points.mean(axis=0), targets - targets.mean(axis=0)
    left, _, right = np.linalg.svd(theirs.T @ ours)
    left[:, 2] *= np.sign(np.linalg.det(left @ right)) * (-1 if mirror else 1)
    affine = np.eye(4)
    affine[:3, :3] = left @ right * np.linalg.norm(theirs) / np.linalg.norm(ours)
    affine[:3, 3] = targets.mean(axis=0) - affine[:3, :3] @ points.mean(axis=0)
    return affine, float(np.median(np.linalg.norm(transform(affine, points) - targets, axis=1)))


def _named(names: Array, positions: Array, standard: Montage) -> tuple[Array, Array] | None:
    """The electrodes that have standard names, and their standard places; if most have."""
    targets = standard.places_of(names)
    known = np.isfinite(targets + positions).all(axis=1)
    if known.sum() < max(_FEWEST_NAMED, len(names) / 2):
        return None
    return positions[known], targets[known]


def in_head_frame(montage: Montage) -> tuple[Montage, list[str], list[str]]:
    """In metres and with the nose along y, whatever its file had; with notes and doubts."""
    placed = montage.positions[np.isfinite(montage.positions).all(axis=1)]
    notes, doubts = list[str](), list[str]()
    if len(placed) < 4:
        return montage, notes, doubts
    # A few electrodes in one plane give no sphere, but lie a radius from the head's middle.
    radius = float(np.median(np.linalg.norm(placed, axis=1)))
    if np.linalg.svd(placed - placed.mean(axis=0))[1][2] > 0.1 * np.ptp(placed):
        radius = fit_sphere(placed)[1]
    if not _HEAD_RADII[0] < radius < _HEAD_RADII[1]:
        units = {"mm": 1e-3, "cm": 1e-2, "km": 1e3}
        name = next((n for n, size in units.items() if 0.06 < size * radius < 0.12), "")
        scale = units.get(name, _USUAL_RADIUS / radius)
        montage = montage.moved(np.diag([scale, scale, scale, 1]))
        notes.append(
            f"The electrodes' places had a radius of {radius:.3g}, and were scaled to "
            f"{1000 * scale * radius:.0f} mm."
        )
    if (pairs := _named(montage.names, montage.positions, standard_montage())) is None:
        return montage, notes, doubts
    (affine, miss), mirrored = _similarity(*pairs), _similarity(*pairs, mirror=True)[1]
    turn = affine[:3, :3] / np.cbrt(np.linalg.det(affine[:3, :3]))
    if mirrored < miss / 2 or miss > _MISPLACED:
        how = "a mirror image of" if mirrored < miss / 2 else f"{1000 * miss:.0f} mm from"
        doubts.append(
            f"The electrodes' places are {how} what their names say, so maps may be wrong. "
            + worded(
                "Check them, or load with montage='standard_1005'.",
                page="Check them, or choose standard_1005 under Montage on the start screen.",
            )
        )
    elif (angle := np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1))) > _TURNED:
        affine[:3, :3] = turn
        affine[:3, 3] = pairs[1].mean(axis=0) - turn @ pairs[0].mean(axis=0)
        montage = replace(montage.moved(affine), landmarks=None)
        notes.append(
            f"The electrodes' places were turned by {np.degrees(angle):.0f}° to fit their names."
        )
    return montage, notes, doubts


def template_under(names: Array, positions: Array, head_shape: Array) -> tuple[Array, str]:
    """As `fit_template`, without ears and nose. The frame's origin may then lie anywhere."""
    standard, start = _standard_in_mni(), template.default_head_to_mni()
    if (pairs := _named(names, positions, standard)) is not None:
        start = _similarity(*pairs)[0]
    elif surrounds(head_shape):
        usual = transform(np.linalg.inv(start), standard.positions)
        (ours, radius), (theirs, size) = fit_sphere(head_shape), fit_sphere(usual)
        change = np.diag([*[size / radius] * 3, 1])
        change[:3, 3] = theirs - size / radius * ours
        start = start @ change
    return template.fit_template(None, head_shape, start=start)[
        0
    ], "template fitted to the electrodes"
