"""Every source's place and time course, also where their time courses are identical."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.fft import dct
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.counting.count import Counter, CountOptions
from meg_nb.covariance.rank import descending_eigh
from meg_nb.covariance.samples import Samples
from meg_nb.head.anatomy import mni_millimetres
from meg_nb.imaging.dipoles import (
    Dipole,
    DipoleFitter,
    misfit_of,
    orthonormal_tile,
    remainder,
    span,
    tile_gains,
)
from meg_nb.imaging.fields import Fields, Tile, heard_tiles, sign_convention
from meg_nb.imaging.options import Options
from meg_nb.imaging.scanner import Scanner
from meg_nb.support.checks import Array, check_count, warn
from meg_nb.support.tasks import one_blas_thread

# No head model is exact, so a dipole must also explain this share of the signal to count.
_LEAST_SHARE_OFF_GRID, _LEAST_SHARE_ON_GRID = 0.002, 0.02
_NULL_DRAWS = 40


def find_sources(
    ds: xr.Dataset,
    n_sources: int | None = None,
    *,
    max_sources: int = 10,
    false_alarm: float = 0.05,
    refine: bool = True,
    noise: str = "auto",
    active: schema.Window | None = None,
    baseline: schema.Window | None = None,
    condition: str | None = None,
    trials: str = "covariance_first",
    rank: int | None = None,
    seed: int | None = 0,
) -> xr.Dataset:
    """Fit dipoles to all that stands out from the noise, however correlated their activity.

    The components that `count_sources` finds give the field patterns to explain. Dipoles are
    added by alternating projection, and moved together, until what is left looks like noise.

    Parameters
    ----------
    ds
        A recording with a lead field.
    n_sources
        How many to fit; by default as many as the data show, which may be none.
    max_sources
        The most to look for.
    false_alarm
        The chance of finding a source in noise alone.
    refine
        Leave the grid, if the head model is known between its voxels.
    noise, active, baseline, condition, trials, rank
        As for `scan`.
    seed
        For the calibration and the random starts.

    Returns
    -------
    xarray.Dataset
        Along `source`, strongest first: `x`, `y`, `z` in metres; `mni` in millimetres;
        `direction`; `moment(source, time)` in A m, averaged over trials; `power`; and
        `explained`, its share of the whitened variance in the active window, with what
        two sources share split between them. `maps(source, voxel)` is the share that each voxel
        explains with the other sources nulled, at `voxel_x`, `voxel_y` and `voxel_z`.
        `n_sources` is their number.

    Examples
    --------
    >>> import meg_nb as mn
    >>> int(mn.find_sources(mn.simulate("auditory", array="neuromag102")).n_sources)
    2
    """
    shared: dict[str, Any] = {
        "active": active,
        "baseline": baseline,
        "condition": condition,
        "trials": trials,
        "rank": rank,
    }
    options = Options(noise=noise, **shared)
    counting = CountOptions(false_alarm=false_alarm, seed=seed, **shared)
    return locate(Scanner(ds), options, counting, n_sources, max_sources, refine)


def locate(
    scanner: Scanner,
    options: Options,
    counting: CountOptions,
    n_sources: int | None = None,
    max_sources: int = 10,
    refine: bool = True,
) -> xr.Dataset:
    ds, fields = scanner.ds, scanner.fields(options)
    record, moments = scanner.record(options), scanner.moments(options)
    whitener, active = moments.whitener, moments.samples
    for note in (*record.notes, *whitener.notes):
        warn(note)
    most = min(check_count("max_sources", max_sources, 1), max(whitener.rank // 4, 1))
    reducer, rng = whitener.reducer, np.random.default_rng(counting.seed)
    covariance = whitener.restrict(moments.covariance)
    if n_sources is None:
        filters = Counter(ds, counting, record).components(counting)
    else:
        most = check_count("n_sources", n_sources, 0, max(whitener.rank // 4, 1))
        eigenvalues, vectors = descending_eigh(covariance)
        filters = vectors[:, :most][:, eigenvalues[:most] > 1e-12 * eigenvalues[0]].T @ reducer
    dipoles: list[Dipole] = []
    patterns, refined = np.empty((len(reducer), 0)), False
    if len(filters):
        # Uncorrelated components of unit variance, whose patterns then carry the amplitudes.
        variances, mixing = np.linalg.eigh(filters @ active.covariance @ filters.T)
        filters = (mixing / np.sqrt(variances)).T @ filters
        patterns = reducer @ active.covariance @ filters.T
        fitter = DipoleFitter(ds, record.sensors, reducer, refine)
        refined = fitter.refines
        with one_blas_thread():
            if n_sources is None:
                null = _noise_patterns(active, filters, reducer, patterns, rng)
                dipoles = _as_many_as_needed(
                    fitter, patterns, null, most, counting.false_alarm, rng
                )
            else:
                while len(dipoles) < most:
                    dipoles = fitter.grow(dipoles, patterns, rng)
    result = _describe(scanner, options, fields, dipoles, patterns)
    attrs = {
        "kind": "sources",
        "noise": whitener.model,
        "rank": whitener.rank,
        "trials": options.trials,
        "active": record.times[active.window][[0, -1]],
        "n_components": len(filters),
        "count_rule": "auto" if n_sources is None else "given",
        "false_alarm": counting.false_alarm,
        "positions": "off the grid" if refined else "on the grid",
        "seed": counting.seed,
    }
    attrs |= {} if options.condition is None else {"condition": options.condition}
    return result.assign_attrs(attrs | schema.head_attrs(ds))


def _noise_patterns(
    active: Samples, filters: Array, reducer: Array, patterns: Array, rng: np.random.Generator
) -> Array:
    """What the noise alone adds to the patterns, as (draw, dimension, component).

    The data without the components are weighted by random time courses with the components'
    spectra, so these keep the noise's own structure in space, at the frequencies that matter.
    """
    cosines = dct(next(active.blocks())[0], axis=1, norm="ortho")
    courses = np.tensordot(filters, cosines, 1)
    left = np.tensordot(reducer - patterns @ filters, cosines, 1).reshape(len(reducer), -1)
    spectra = uniform_filter1d((courses**2).mean(axis=2), 31, axis=1, mode="mirror")
    weights = np.sqrt(np.maximum(spectra, 0))[:, :, None]
    draws = rng.standard_normal((_NULL_DRAWS, *courses.shape)) * weights
    return np.asarray(left @ draws.reshape(_NULL_DRAWS, len(filters), -1).transpose(0, 2, 1))


def _as_many_as_needed(
    fitter: DipoleFitter,
    patterns: Array,
    null: Array,
    most: int,
    false_alarm: float,
    rng: np.random.Generator,
) -> list[Dipole]:
    total = (patterns**2).sum()
    least = total * (_LEAST_SHARE_OFF_GRID if fitter.refines else _LEAST_SHARE_ON_GRID)

    def dipolar_share(dipoles: list[Dipole], target: Array) -> float:
        return fitter.best_addition(dipoles, target)[1] / max(misfit_of(dipoles, target), 1e-300)

    def is_enough(dipoles: list[Dipole]) -> bool:
        """Whether one more dipole explains no more of the rest than it would of noise."""
        if misfit_of(dipoles, patterns) < least:
            return True
        share = dipolar_share(dipoles, patterns)
        shares = np.array([dipolar_share(dipoles, draw) for draw in null[:8]])
        if share > shares.mean() + 15 * shares.std():
            return False
        shares = np.r_[shares, [dipolar_share(dipoles, draw) for draw in null[8:]]]
        # A maximum over voxels has Gumbel's law. The count has had its own chance of a false
        # alarm, so this test takes only a fifth as much.
        deviations = -(6**0.5) / np.pi * (np.euler_gamma + np.log(-np.log1p(-false_alarm / 5)))
        return bool(share <= shares.mean() + deviations * shares.std(ddof=1))

    dipoles: list[Dipole] = []
    while not is_enough(dipoles):
        if len(dipoles) == most:
            warn(f"The search stopped at {most} sources with more left. Raise max_sources.")
            break
        more = fitter.grow(dipoles, patterns, rng)
        if misfit_of(dipoles, patterns) - misfit_of(more, patterns) < least:
            break
        dipoles = more
    # An early dipole may only have stood in for ones that were found later.
    while len(dipoles) > 2:
        fewer = fitter.shrink(dipoles, patterns)
        lost = misfit_of(fewer, patterns) - misfit_of(dipoles, patterns)
        if lost >= least and not is_enough(fewer):
            break
        dipoles = fewer
    return dipoles


def _nulled_maps(
    reducer: Array, dipoles: list[Dipole], patterns: Array, tile: Tile
) -> tuple[Array, Array]:
    tile, maps = orthonormal_tile(reducer, tile), []
    for i in range(len(dipoles)):
        others = dipoles[:i] + dipoles[i + 1 :]
        maps.append(tile_gains(tile, span(others, len(patterns)), remainder(others, patterns))[0])
    return tile.voxels, np.array(maps)


def _heard(fields: Fields, voxels: Array, dipoles: list[Dipole], size: int) -> Array:
    """Each direction without the part that the sensors cannot hear, and so cannot know."""
    directions = np.reshape([dipole.direction for dipole in dipoles], (len(dipoles), size)).copy()
    for tile in heard_tiles(fields.at(voxels), fields.types) if dipoles else []:
        along = np.einsum("vko,vo->kv", tile.directions, directions[tile.voxels])
        directions[tile.voxels] = tile.in_head(along)
    return directions


def _describe(
    scanner: Scanner, options: Options, fields: Fields, dipoles: list[Dipole], patterns: Array
) -> xr.Dataset:
    ds, record, moments = scanner.ds, scanner.record(options), scanner.moments(options)
    reducer, total = moments.whitener.reducer, np.trace(moments.covariance)
    places = np.reshape([dipole.position for dipole in dipoles], (-1, 3))
    gains = np.reshape([dipole.field for dipole in dipoles], (len(dipoles), len(reducer)))
    nearest = KDTree(schema.positions(ds)).query(places)[1]
    directions = _heard(fields, nearest, dipoles, ds.sizes["orientation"])
    lengths = np.linalg.norm(directions, axis=1) * sign_convention(directions)
    rows = np.linalg.pinv(gains.T) @ reducer
    covariance = rows @ moments.samples.covariance @ rows.T
    maps = np.full((len(dipoles), ds.sizes["voxel"]), np.nan)
    for voxels, part in (
        fields.map(partial(_nulled_maps, reducer, dipoles, patterns)) if dipoles else []
    ):
        maps[:, voxels] = part / total
    courses = record.single_trials.filtered(rows * lengths[:, None], average=True)[:, :, 0]
    head = (
        schema.head_coords(ds).to_dataset().rename({axis: f"voxel_{axis}" for axis in schema.AXES})
    )
    result = head.assign(
        direction=(("source", "orientation"), directions / lengths[:, None]),
        mni=(("source", "axis"), mni_millimetres(ds, places), {"units": "mm"}),
        moment=(("source", "time"), courses, {"units": "A m"}),
        power=("source", np.diag(covariance) * lengths**2, {"units": "(A m)^2"}),
        explained=("source", (covariance * (gains @ gains.T)).sum(axis=1) / total),
        maps=(("source", "voxel"), maps, {"long_name": "Share explained"}),
        n_sources=len(dipoles),
    )
    coords = {"time": ds.variables["time"], "axis": schema.AXES}
    result = result.assign_coords(coords | schema.position_coords(places, "source"))
    result = result.isel(source=np.argsort(-schema.values(result, "explained")))
    return result.assign_coords(source=np.arange(len(dipoles)))
