"""Dipoles that the user adds, removes and refits, judged as found ones are."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.detection.evidence import Finding
from meg_nb.dipoles.description import Fit
from meg_nb.dipoles.fields import check_sources, fields_at, full_directions
from meg_nb.dipoles.fit_setup import FitOptions, FitSetup, reweighed
from meg_nb.dipoles.fitting import Dipole, DipoleFitter, directions_of, places_of, remainder, span
from meg_nb.dipoles.sources import find_sources
from meg_nb.head.fields.lead_field import non_silent_tiles
from meg_nb.head.geometry import nearest_voxel
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.support.checks import Array, counted
from meg_nb.support.docstrings import documented
from meg_nb.support.memo import Memo
from meg_nb.support.tasks import one_blas_thread
from meg_nb.support.wording import seconds

# The settings of `find_sources`, and the attribute in which a result keeps each.
_SETTINGS = {
    "false_alarm": "false_alarm",
    "noise": "noise_rule",
    "active": "active",
    "baseline": "baseline",
    "condition": "condition",
    "trials": "trials_rule",
    "rank": "rank_limit",
    "seed": "seed",
    "clean": "clean",
}
_ROUNDS = 6  # of a refit: the patterns depend on the dipoles that are fitted to them
_SETTLED = 5e-4  # metres
_CLOSEST, _CROWDED = 0.005, 0.0099


@dataclass(frozen=True)
class Step:
    """The arguments of one call of `fit_sources`, in the order in which they apply."""

    remove: Any = None
    add_place: Any = None
    add_time: Any = None
    refit: bool = False

    @property
    def arguments(self) -> list[str]:
        values = ((one, getattr(self, one.name)) for one in fields(self))
        return [f"{one.name}={value!r}" for one, value in values if value is not one.default]


@documented(like=find_sources, without=["n_sources", "max_sources"], see=("find_sources",))
def fit_sources(
    ds: xr.Dataset,
    sources: xr.Dataset | None = None,
    *,
    remove: int | Sequence[int] | None = None,
    add_place: ArrayLike | None = None,
    add_time: float | Sequence[float] | None = None,
    refit: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Remove, add and refit sources by hand, in that order.

    `sources` is left as it is, so to undo a step, keep what you had. Only `refit` moves or turns
    a source that is there already; all time courses are always fitted anew, together.

    Parameters
    ----------
    sources
        From `find_sources` or an earlier call; by default none. They may come from another
        condition of the same head.
    remove
        The label along `source` of one to remove, or several. The rest are numbered anew from 0.
    add_place
        (x, y, z) in metres in the head frame, or several. The source stays there, turned to fit
        the active window best.
    add_time
        A time in seconds in the active window, or several. Adds the dipole that best fits the
        average at that time, beside the sources that are there.
    refit
        Move and turn all sources together, from where they are, to fit the active window.
    **settings
        The options of `find_sources`, listed below. By default, those that made `sources`.

    Returns
    -------
    xarray.Dataset
        As from `find_sources`, with new sources last. `origin` says whether each began as
        "found", at a "place" or at a "time". `attrs["p_rest"]` is the p value of the best further
        dipole, and `attrs["note"]` says what to doubt.

        Each `p_value` allows for a search over all places and times, so it holds even if you
        chose the place by looking at the data. It shows that the source picks up activity, not
        that the activity is at that place. For that, see `uncertainty`, which includes the
        distance that a refit would move it.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate("auditory", array="neuromag102", spacing=0.02)
    >>> one = mn.fit_sources(ds, add_place=(-0.05, 0.0, 0.05))
    >>> mn.fit_sources(ds, one, add_time=0.1, refit=True).origin.values.tolist()
    ['place', 'time']
    """
    ds = schema.validate(ds, head=True)
    attrs = {} if sources is None else check_sources(ds, sources).attrs
    earlier = {name: attrs[key] for name, key in _SETTINGS.items() if key in attrs}
    earlier["refine"] = attrs.get("positions") != "on the grid"
    options = FitOptions.from_keywords(earlier | settings)
    setup = FitSetup(PreparedRecording(ds, options.clean), options)
    return Workbench(setup).take(sources, Step(remove, add_place, add_time, refit))


def _numbers(name: str, given: Any, width: int, what: str) -> Array:
    """As rows of `width` numbers."""
    try:
        rows = np.array([] if given is None else given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        rows = np.array([np.nan])
    fits = rows.ndim == 1 if width == 1 else rows.ndim <= 2 and rows.shape[-1] == width
    if isinstance(given, bool | str) or not np.isfinite(rows).all() or (rows.size and not fits):
        raise ValueError(f"{name} must be {what}, or a list of those, not {given!r}.")
    return rows.reshape(-1, width)


def _without(sources: xr.Dataset | None, remove: Any) -> xr.Dataset | None:
    labels = [] if sources is None else sources["source"].values.tolist()
    gone = _numbers("remove", remove, 1, "a source's label").ravel()
    if unknown := [f"{label:g}" for label in gone if label not in labels]:
        there = f"The labels are {labels}." if labels else "There is none yet."
        raise ValueError(f"There is no source {', '.join(unknown)} to remove. {there}")
    return None if sources is None else sources.isel(source=~np.isin(labels, gone))


def _millimetres(place: Array) -> str:
    return "({:.0f}, {:.0f}, {:.0f}) mm".format(*1000 * place)


class Workbench:
    """Takes any number of steps on one window. A step depends on nothing but its arguments."""

    def __init__(self, setup: FitSetup) -> None:
        self._setup = setup
        self._fitters: Memo[tuple[DipoleFitter, str]] = Memo(2)

    def take(self, sources: xr.Dataset | None, step: Step) -> xr.Dataset:
        setup, sources = self._setup, _without(sources, step.remove)
        places = _numbers("add_place", step.add_place, 3, "(x, y, z) in metres")
        times = _numbers("add_time", step.add_time, 1, "a time in seconds").ravel()
        count = 0 if sources is None else sources.sizes["source"]
        if count + len(places) + len(times) > setup.limit:
            raise ValueError(
                f"These sensors can carry at most {counted(setup.limit, 'source')}. Remove one."
            )
        origins = ["found"] * count
        if sources is not None and "origin" in sources:
            origins = sources["origin"].values.tolist()
        origins += ["place"] * len(places) + ["time"] * len(times)
        locked = np.array([] if sources is None else sources.get("phase_locked", []), dtype=bool)
        scheme = setup.scheme(~locked)
        with one_blas_thread():
            fitter, noise = self._fitters.get(scheme, lambda: setup.last_fitter(scheme))
            dipoles = [] if sources is None else self._restored(sources, fitter)
            for place in places:
                dipoles.append(self._at_place(place, dipoles, fitter))
            for time in times:
                dipoles.append(self._at_time(time, dipoles, fitter))
            settled = self._refitted(dipoles, fitter)
            fit, rest = self._judged(settled.dipoles if step.refit else dipoles, fitter)
            moves = np.linalg.norm(settled.places - fit.places, axis=1)
            result = setup.result(fit, fitter, noise, setup.radii(settled, fitter) + moves)
        result = result.assign(origin=("source", np.array(origins, dtype="<U5")))
        notes = {"note": note} if (note := _note(fit, rest, moves)) else {}
        result = result.assign_attrs(count_rule="by hand", p_rest=rest.p_value, **notes)
        return result.assign_coords(source=np.arange(len(origins)))

    def _allowed(self, places: Array) -> Array:
        """The places, or their voxels if the head model is known only there."""
        ds, off_grid = self._setup.ds, self._setup.off_grid
        voxels = nearest_voxel(ds, places)
        if off_grid is None:
            return np.asarray(schema.positions(ds)[voxels])
        for place in places[~off_grid.covers(places)]:
            raise ValueError(f"{_millimetres(place)} is outside the brain. Choose a place in it.")
        return places

    def _fields(self, places: Array) -> Array:
        setup = self._setup
        return fields_at(setup.ds, places, setup.off_grid)[:, :, setup.selection.sensors]

    def _dipoles(self, places: Array, directions: Array, fitter: DipoleFitter) -> list[Dipole]:
        regions = self._fields(places) @ fitter.reducer.T
        return [Dipole(p, d, d @ f, f) for p, d, f in zip(places, directions, regions, strict=True)]

    def _restored(self, sources: xr.Dataset, fitter: DipoleFitter) -> list[Dipole]:
        directions = full_directions(sources)
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return self._dipoles(self._allowed(schema.positions(sources)), directions, fitter)

    def _fit_of(
        self, dipoles: list[Dipole], fitter: DipoleFitter, extra: Array | None = None
    ) -> Fit:
        """With the patterns that they, and any `extra` fields at the sensors, must explain."""
        search = self._setup.search
        testing = search.fitter
        places = places_of(dipoles)
        directions = directions_of(dipoles)
        search.start_from(self._dipoles(places, directions, testing))
        patterns = (
            search.patterns if extra is None else search.patterns_with(extra @ testing.reducer.T)
        )
        if fitter is not testing:
            patterns = reweighed(Fit([], [], testing.reducer, patterns), fitter.reducer).patterns
        return Fit(dipoles, [], fitter.reducer, patterns)

    def _at_place(self, place: Array, others: list[Dipole], fitter: DipoleFitter) -> Dipole:
        places = self._allowed(place[None])
        for other in others:
            if np.linalg.norm(other.position - places[0]) < _CLOSEST:
                raise ValueError(
                    f"There is a source at {_millimetres(other.position)} already. Choose a place "
                    f"at least {1000 * _CLOSEST:g} mm from it, or remove it."
                )
        tiles = non_silent_tiles(
            self._fields(places).transpose(2, 0, 1), self._setup.lead_field.types
        )
        if not tiles:
            raise ValueError(f"A source at {_millimetres(place)} has no field. Choose another.")
        patterns = self._fit_of(others, fitter, tiles[0].fields[0]).patterns
        tile = fitter.whitener.tile(tiles[0])
        weights = tile.gains(span(others, len(patterns)), remainder(others, patterns))[1]
        direction = weights.T @ tile.at(0)[1]
        return self._dipoles(places, direction / np.linalg.norm(direction), fitter)[0]

    @cached_property
    def _average(self) -> Array:
        """The active window's, less the baseline's level."""
        active = self._setup.windows.active.window
        average = self._setup.selection.single_trials.filtered(None, average=True)[:, :, 0]
        level = average[:, self._setup.baseline or active].mean(axis=1, keepdims=True)
        return np.asarray(average[:, active] - level)

    def _at_time(self, time: float, others: list[Dipole], fitter: DipoleFitter) -> Dipole:
        times = self._setup.selection.times[self._setup.windows.active.window]
        sample = int(np.abs(times - time).argmin())
        if abs(times[sample] - time) > 1 / schema.sampling_rate(times):
            raise ValueError(
                f"The time {seconds(time)} lies outside the active window, "
                f"{seconds(times[0], times[-1])}. Choose a time within it, or widen the window."
            )
        pattern = fitter.reducer @ self._average[:, [sample]]
        start = fitter.best_addition(others, pattern)[0]
        # With the others' fields projected out, the new dipole moves alone.
        alone = copy(fitter)
        alone.reducer = remainder(others, fitter.reducer)
        begun = self._dipoles(start.position[None], start.direction[None], alone)
        best = alone.refine(begun, remainder(others, pattern))[0]
        if any(np.linalg.norm(other.position - best.position) < _CLOSEST for other in others):
            best = start
        return self._dipoles(best.position[None], best.direction[None], fitter)[0]

    def _refitted(self, dipoles: list[Dipole], fitter: DipoleFitter) -> Fit:
        fit = self._fit_of(dipoles, fitter)
        for _ in range(_ROUNDS if dipoles else 0):
            before, fit = fit, self._fit_of(fitter.refit(fit.dipoles, fit.patterns), fitter)
            if np.abs(fit.places - before.places).max() < _SETTLED:
                break
        return fit

    def _judged(self, dipoles: list[Dipole], fitter: DipoleFitter) -> tuple[Fit, Finding]:
        """With each dipole's evidence; and the evidence for one more."""
        fit, search = self._fit_of(dipoles, fitter), self._setup.search
        rest = search.test_rest()
        # Which kind of response comes closest in noise is chance, and makes no source induced.
        findings = [
            one if one.stands_out or list(one.thresholds) == ["power"] else replace(one, kind="")
            for one in search.findings(beyond_error=True)
        ]
        return replace(fit, findings=findings), rest


def _note(fit: Fit, rest: Finding, moves: Array) -> str:
    names = [_millimetres(place) for place in fit.places]
    weak = [name for name, one in zip(names, fit.findings, strict=True) if not one.stands_out]
    beside = " beside the others, and may widen their radii" * (len(names) > 1)
    sentences = [
        f"The source at {name} does not stand out from the noise{beside}. Its place means little."
        for name in weak
    ]
    sentences += [
        f"The sources at {names[i]} and {names[j]} are too close to be told apart, so their "
        "moments and p values mean little. Remove one."
        for i, j in sorted(KDTree(fit.places).query_pairs(_CROWDED))
    ]
    # A refit would share the activity out among needless sources too.
    for name, move in zip(names, moves, strict=True) if not sentences else ():
        if move > _CLOSEST:
            sentences.append(
                f"The source at {name} picks up activity that fits better {1000 * move:.0f} mm "
                "away: refit to move it there."
            )
    if rest.stands_out:
        what = "What is left" if fit.dipoles else "The recording"
        remedy = "Refit, or add a source." if moves.max(initial=0) > _CLOSEST else "Add a source."
        sentences.append(f"{what} holds a dipole that stands out from the noise. {remedy}")
    return " ".join(sentences)
