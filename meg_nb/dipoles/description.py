"""Fitted dipoles as a dataset: their time courses, their maps, and how well they fit."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.covariance.segment import Segment
from meg_nb.detection.evidence import Finding
from meg_nb.dipoles.fitting import Dipole, places_of, remainder, span
from meg_nb.dipoles.whitened_tile import FieldWhitener, best_gains
from meg_nb.head.anatomy.mri import mni_millimetres
from meg_nb.head.fields.lead_field import LeadField, Span, non_silent_tiles, sign_convention
from meg_nb.support.checks import Array


@dataclass(frozen=True, eq=False)
class Fit:
    dipoles: list[Dipole]
    findings: list[Finding]
    reducer: Array  # whitens the sensors, as for the dipoles' fields and the patterns
    patterns: Array

    @property
    def places(self) -> Array:
        return places_of(self.dipoles)

    @property
    def gains(self) -> Array:
        """Shaped (dipole, dimension)."""
        return np.reshape([d.field for d in self.dipoles], (len(self.dipoles), len(self.reducer)))

    @property
    def is_induced(self) -> Array:
        return np.array([finding.kind == "power" for finding in self.findings], dtype=bool)


def _nulled_gains(
    whitener: FieldWhitener, axes: Array, columns: list[Array], voxels: Span
) -> list[tuple[Array, Array]]:
    found = []
    for tile in whitener.tiles(voxels):
        products = tile.project(axes)
        maps = [best_gains(np.tensordot(own, products, 1), len(columns) - 1)[0] for own in columns]
        found.append((tile.voxels, np.array(maps)))
    return found


def nulled_gains(fit: Fit, whitener: FieldWhitener, lead_field: LeadField) -> Array:
    """The energy (dipole, voxel) that each voxel would explain in that dipole's place."""
    maps = np.full((len(fit.dipoles), lead_field.variable.sizes["voxel"]), np.nan)
    if not fit.dipoles:
        return maps
    # All that the voxels are compared with lies along these few axes.
    axes, columns = np.linalg.qr(np.hstack([fit.gains.T, fit.patterns]))[0], []
    for i in range(len(fit.dipoles)):
        others = fit.dipoles[:i] + fit.dipoles[i + 1 :]
        columns.append(
            np.hstack([span(others, len(axes)), remainder(others, fit.patterns)]).T @ axes
        )
    work = partial(_nulled_gains, whitener, axes, columns)
    for voxels, part in lead_field.map_spans(work):
        maps[:, voxels] = part
    return maps


def _non_silent_directions(ds: xr.Dataset, lead_field: LeadField, fit: Fit) -> Array:
    """Each direction without the part that the sensors cannot hear, and so cannot know."""
    shape = (len(fit.dipoles), ds.sizes["orientation"])
    directions = np.reshape([dipole.direction for dipole in fit.dipoles], shape).copy()
    voxels = KDTree(schema.positions(ds)).query(fit.places)[1]
    for tile in non_silent_tiles(lead_field.at(voxels), lead_field.types) if fit.dipoles else []:
        along = np.einsum("vko,vo->kv", tile.directions, directions[tile.voxels])
        directions[tile.voxels] = tile.in_head(along)
    return directions


def _over_time(average: Array, left: Array, baseline: slice | None) -> dict[str, Any]:
    """How large the whitened field is at each time, and what share of it the dipoles explain."""
    energy = np.maximum((average**2).sum(axis=0), np.finfo(float).tiny)
    size = np.sqrt(energy / energy[baseline or slice(None)].mean())
    against = "the baseline's" if baseline else "its mean"
    return {
        "fit_over_time": (
            "time",
            1 - (left**2).sum(axis=0) / energy,
            {"long_name": "Share fitted"},
        ),
        "field_size": ("time", size, {"long_name": f"Whitened field over {against}"}),
    }


def _peaks(
    fit: Fit, rows: Array, average: Array, trials: Segment, active: slice, baseline: slice | None
) -> tuple[Array, Array, Array]:
    """Each dipole's peak sample, its amplitude there, and its goodness of fit."""
    courses = rows @ average[:, active]
    left = average[:, active] - fit.gains.T @ courses
    if fit.is_induced.any():
        single = trials.filtered(rows[fit.is_induced] @ fit.reducer, average=False)
        single = (single - single[:, baseline or active].mean(axis=1, keepdims=True))[:, active]
        courses[fit.is_induced] = np.sqrt((single**2).mean(axis=2))
    samples = np.abs(courses).argmax(axis=1)
    amplitudes = courses[np.arange(len(courses)), samples]
    # An induced source has no field in the average, so it is judged on its pattern in the trials.
    loadings = rows @ fit.patterns
    own = np.where(fit.is_induced, (loadings**2).sum(axis=1) ** 0.5, amplitudes)
    along = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    misfits = np.where(
        fit.is_induced, remainder(fit.dipoles, fit.patterns) @ along.T, left[:, samples]
    )
    explained = own**2 * (fit.gains**2).sum(axis=1)
    return active.start + samples, amplitudes, explained / (explained + (misfits**2).sum(axis=0))


def describe(
    ds: xr.Dataset,
    lead_field: LeadField,
    fit: Fit,
    trials: Segment,
    active: Segment,
    baseline: slice | None,
) -> xr.Dataset:
    """`active` is the active window of the trials, or of their average."""
    gains, directions = fit.gains, _non_silent_directions(ds, lead_field, fit)
    lengths = np.linalg.norm(directions, axis=1) * sign_convention(directions)
    rows = np.linalg.pinv(gains.T)
    whitened = fit.reducer @ active.covariance @ fit.reducer.T
    covariance = rows @ whitened @ rows.T
    average = trials.filtered(fit.reducer, average=True)[:, :, 0]
    courses = rows @ average * lengths[:, None]
    average -= average[:, baseline or active.window].mean(axis=1, keepdims=True)
    silent = np.reshape([dipole.direction for dipole in fit.dipoles], directions.shape) - directions
    samples, amplitudes, goodness = np.empty((3, 0))
    if fit.dipoles:
        samples, amplitudes, goodness = _peaks(fit, rows, average, trials, active.window, baseline)
    amplitudes = amplitudes * np.where(fit.is_induced, np.abs(lengths), lengths)
    head = (
        schema.head_coords(ds).to_dataset().rename({axis: f"voxel_{axis}" for axis in schema.AXES})
    )
    result = head.assign(
        direction=(("source", "orientation"), directions / lengths[:, None]),
        silent_part=(("source", "orientation"), silent / lengths[:, None]),
        mni=(("source", "axis"), mni_millimetres(ds, fit.places), {"units": "mm"}),
        moment=(("source", "time"), courses, {"units": "A m"}),
        power=("source", np.diag(covariance) * lengths**2, {"units": "(A m)^2"}),
        explained=("source", (covariance * (gains @ gains.T)).sum(axis=1) / np.trace(whitened)),
        p_value=("source", np.array([finding.p_value for finding in fit.findings], dtype=float)),
        goodness_of_fit=("source", goodness),
        peak_latency=("source", trials.times[samples.astype(int)].astype(float), {"units": "s"}),
        peak_moment=("source", amplitudes, {"units": "A m"}),
        phase_locked=("source", ~fit.is_induced),
        n_sources=len(fit.dipoles),
        **_over_time(average, average - gains.T @ (rows @ average), baseline),
    )
    coords = {"time": ds.variables["time"], "axis": schema.AXES}
    return result.assign_coords(coords | schema.position_coords(fit.places, "source"))
