"""What every brain figure needs to know of a map: values, colours, marks and anatomy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from plotly.colors import get_colorscale, sample_colorscale
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.anatomy.atlas import Regions, name_places
from meg_nb.head.anatomy.likely_regions import Likely, likely_regions
from meg_nb.head.anatomy.mri import background, mni_millimetres
from meg_nb.head.geometry import voxel_spacing
from meg_nb.plots.brain.marks import found_arrows
from meg_nb.plots.style import CLEAR, Spec, colourbar, plain, triple
from meg_nb.plots.tables import with_unit
from meg_nb.readout.peaks import (
    P_VALUES,
    is_signed,
    map_values,
    significant_first,
    slice_peaks,
    strengths,
)
from meg_nb.readout.screening import scree_threshold
from meg_nb.readout.significant import nearest_voxels
from meg_nb.support.checks import Array, check_choice, check_number
from meg_nb.support.memo import Memo

Threshold = float | str
SENSITIVITY_UNIT = "dB below 1000 nAm"
_MARGIN, _FINEST, _PIXEL = 0.012, 0.003, 0.001
_INFERNO = get_colorscale("Inferno")
# Both brighten away from zero, so that the extremes stand out on an MRI and on white paper.
_COLD = [[0, "rgb(35,70,200)"], [0.55, "rgb(30,150,240)"], [1, "rgb(140,240,255)"]]
_HOT = [[0, "rgb(190,25,30)"], [0.55, "rgb(245,125,20)"], [1, "rgb(255,235,90)"]]


class Head:
    """The grid and anatomy, cut along any axis. Maps of one dataset can share it."""

    def __init__(self, result: xr.Dataset, atlas: Any = None) -> None:
        self._atlas = atlas
        self.result, self.points = result, schema.positions(result)
        self.spacing = voxel_spacing(result)
        self.tree = KDTree(self.points)
        self.volume, self.caption = background(result)
        if "simulated" in result.attrs:
            self.caption = f"Simulated data · {self.caption}"
        on_surface = self.on_surface = result.attrs.get("source_space", "volume") != "volume"
        self.step = self.spacing * np.ceil(_FINEST / self.spacing)
        self.step = _FINEST if on_surface else self.step
        self.reach = max(self.spacing, 0.005) if on_surface else 0.87 * self.spacing
        # A coarse grid stops farther from the skull, and the whole brain must show.
        margin = max(_MARGIN, self.spacing + 0.008)
        # Cells are centred on the voxels of a lattice.
        first, low, high = self.points[0], self.points.min(axis=0), self.points.max(axis=0)
        self.axes = [
            first[i]
            + self.step
            * np.arange(
                np.floor((low[i] - margin - first[i]) / self.step + 0.5),
                np.ceil((high[i] + margin - first[i]) / self.step + 0.5),
            )
            for i in range(3)
        ]
        self.limits = np.array([axis[[0, -1]] for axis in self.axes])
        self._cuts: Memo[tuple[Array, Array]] = Memo(60)
        self.views: Memo[Any] = Memo(8)  # what each kind of view has worked out about this head

    @cached_property
    def regions(self) -> Regions:
        """Of every voxel."""
        return name_places(self.result, atlas=self._atlas)

    def likely(self, places: Array, radii: ArrayLike = 0.0) -> list[Likely]:
        return likely_regions(self.result, places, radii, self._atlas)

    def name(self, places: Array) -> Regions:
        return name_places(self.result, places, self._atlas)

    def _plane(self, normal: int, level: float, axes: list[Array]) -> Array:
        across, up = (axis for i, axis in enumerate(axes) if i != normal)
        return np.insert(np.stack(np.meshgrid(across, up), axis=-1), normal, level, axis=-1)

    def cut(self, normal: int, level: float) -> tuple[Array, Array]:
        """Each cell's voxel (one past the last, outside the brain), and the grey picture."""

        def compute() -> tuple[Array, Array]:
            cells = self._plane(normal, level, self.axes)
            voxels = self.tree.query(cells, distance_upper_bound=self.reach)[1]
            fine = [np.arange(low + _PIXEL / 2, high, _PIXEL) for low, high in self.limits]
            pixels = self._plane(normal, level, fine)
            if self.volume is None:
                inside = self.tree.query(pixels, distance_upper_bound=self.reach)[0] < np.inf
                return voxels, (70 * inside[::-1]).astype(np.uint8)
            return voxels, (0.8 * self.volume.sample(pixels)[::-1]).astype(np.uint8)

        return self._cuts.get((normal, round(level, 6)), compute)

    def describe(self, place: Array) -> str:
        mni = mni_millimetres(self.result, place)
        parts = [plain(self.name(place).phrases[0])]
        if self.result.attrs.get("space") != "mni":
            parts.append(f"Head ({triple(1000 * place)}) mm")
        parts.append("" if np.isnan(mni).any() else f"MNI ({triple(mni)})")
        return " · ".join(filter(None, parts))


@dataclass(frozen=True, eq=False)
class Overlay:
    result: xr.Dataset
    variable: str = "activity"
    threshold: Threshold = 0.5
    scale: tuple[float, float] | None = None  # of the heights, where other maps share it

    @cached_property
    def values(self) -> Array:
        return map_values(self.result, self.variable)

    @cached_property
    def signed(self) -> bool:
        return is_signed(self.result, self.variable)

    @property
    def diverging(self) -> bool:
        kind = self.result.attrs.get("kind")  # a difference's map is of its square
        contrast = kind == "contrast" or ("first" in self.result.attrs and kind != "difference")
        return (contrast or self.signed) and not self.reversed

    @property
    def reversed(self) -> bool:
        """For p values, of which the least matter."""
        return self.variable in P_VALUES

    @property
    def blank(self) -> bool:
        """Found sources are drawn on the bare anatomy, as is a test that found nothing."""
        attrs = self.result.attrs
        return attrs.get("kind") == "sources" or attrs.get("painted") == "nothing"

    @property
    def quantity(self) -> str:
        data = self.result[self.variable]
        name = with_unit(str(data.attrs.get("long_name", self.variable)), data)
        return f"−log₁₀ {plain(name)}" if self.reversed else plain(name)

    @cached_property
    def heights(self) -> Array:
        """What is drawn."""
        return -np.log10(self.values) if self.reversed else self.values

    @cached_property
    def limits(self) -> tuple[float, float]:
        low, high = float(np.nanmin(self.heights)), float(np.nanmax(self.heights))
        low, high = self.scale or (low, high)
        if "painted" in self.result.attrs:  # or the least significant voxel would count as none
            low = min(low, 0.0)
        if self.diverging:
            low, high = -max(-low, high), max(-low, high)
        return (low, high) if high > low else (low, low + max(abs(low), 1e-30))

    @cached_property
    def cutoff(self) -> float:
        """The least value that shows; for a contrast, the least size."""
        low, high = self.limits
        if self.diverging:
            from_zero = self.scale or "painted" in self.result.attrs
            low = 0.0 if from_zero else float(np.nanmin(np.abs(self.heights)))
        if isinstance(self.threshold, str):
            check_choice("threshold", self.threshold, ["scree"])
            sizes = np.abs(self.heights) if self.signed else self.heights
            return max(scree_threshold(sizes[slice_peaks(self.result, sizes)]), low)
        share = check_number("threshold, as a share of the map's range,", self.threshold, 0, 1)
        low = self.floor if share and self.floor is not None else low
        return low + share * (high - low)

    @cached_property
    def floor(self) -> float | None:
        """Noise alone lifts an average's whole map, and scatters it about its median."""
        attrs = self.result.attrs
        is_average = (attrs.get("kind"), attrs.get("trials")) == ("scan", "average_first")
        return float(np.nanmedian(self.heights)) if is_average and not self.scale else None

    @property
    def shown(self) -> Array:
        sizes = np.abs(self.heights) if self.diverging else self.heights
        return np.asarray((sizes >= self.cutoff) & (not self.blank))

    @property
    def peak_voxel(self) -> int:
        """The highest; or the lowest, for a contrast that shows nothing above zero."""
        if self.result.attrs.get("kind") == "difference" and "peak_x" in self.result.variables:
            return int(nearest_voxels(self.result, "peak_")[0])
        ranked = significant_first(self.result, self.variable, self.heights)
        if self.signed:
            return int(np.nanargmax(np.abs(ranked)))
        sunken = self.diverging and np.nanmax(ranked) < self.cutoff
        return int(np.nanargmax(-ranked if sunken else ranked))

    def peak(self, head: Head) -> Array:
        return np.asarray(head.points[self.peak_voxel])

    def cells(self, voxels: Array) -> Array:
        """Values for a heat map, in few digits, with the invisible value outside the brain."""
        low, high = self.limits
        blank = 0.0 if self.diverging else low
        cells = np.nan_to_num(np.append(self.heights, blank)[voxels], nan=blank)
        return np.asarray(np.round(cells, 4 - int(np.floor(np.log10(high - low)))))

    def colours(self, place: Spec) -> Spec:
        """A colour axis that is clear below the threshold, so a new threshold moves no data."""
        low, high = self.limits
        # A hair under the cutoff, so that a value right at it shows despite rounding.
        edge = float(np.clip((self.cutoff - low) / (high - low) - 2e-3, 5e-3, 0.99))
        steps = np.linspace(0, 1, 8)
        scale: list[tuple[Any, str]]
        if self.blank:
            scale = [(0, CLEAR), (1, CLEAR)]
        elif self.diverging:
            edge = max(edge, 0.505)
            stops = np.r_[steps * (1 - edge), edge + steps * (1 - edge)]
            cold, hot = (sample_colorscale(side, steps.tolist()) for side in (_COLD, _HOT))
            scale = list(zip(stops, cold[::-1] + hot, strict=True))
            scale[8:8] = [(stops[7], CLEAR), (edge, CLEAR)]
        else:
            colours = sample_colorscale(_INFERNO, (0.3 + 0.7 * steps).tolist())
            scale = [
                (0, CLEAR),
                (edge, CLEAR),
                *zip(edge + steps * (1 - edge), colours, strict=True),
            ]
        return {
            "colorscale": [[round(float(stop), 5), colour] for stop, colour in scale],
            "cmin": low,
            "cmax": high,
            "colorbar": colourbar(self.quantity, place | {"outlinewidth": 0.5}),
            "showscale": not self.blank,
        }


def at_time(result: xr.Dataset, time: float | None, variable: str = "activity") -> xr.Dataset:
    """One map of a scan over time: the nearest to `time`, or else the one with the peak."""
    values = map_values(result, variable, over_time=True)
    if values.ndim == 1:
        if time is not None:
            raise ValueError("time is for a result of mn.scan_over_time. Leave it out.")
        return result
    times = schema.values(result, "time")
    if time is None:
        peak = strengths(values, variable, is_signed(result, variable)).argmax()
        return result.isel(time=int(peak) % len(times))
    slack = float(np.diff(times).max(initial=0)) / 2 + 1e-9
    check_number("time, in seconds,", time, times.min() - slack, times.max() + slack)
    return result.isel(time=int(np.abs(times - time).argmin()))


def as_map(
    result: xr.Dataset,
    sources: xr.Dataset | None,
    time: float | None = None,
    variable: str = "activity",
) -> tuple[xr.Dataset, Array]:
    """One map, and the `found_arrows` to mark. Found sources give a map that is never drawn."""
    if isinstance(result, xr.Dataset) and result.attrs.get("kind") == "sources":
        sources = result
        result = result.drop_dims(["source", "time"]).drop_vars("n_sources", errors="ignore")
        result = result.rename({f"voxel_{axis}": axis for axis in schema.AXES})
        points = schema.positions(result)
        # It peaks at the first source, so that slices pass through that.
        first = np.vstack([schema.positions(sources), points.mean(axis=0)])[0]
        result["activity"] = ("voxel", -np.linalg.norm(points - first, axis=1))
    return at_time(result, time, variable), found_arrows(sources)


def sensitivity_map(sources: xr.Dataset) -> xr.Dataset | None:
    """Of `detectable`, inverted so that blind spots are dark; in dB, or only the rim would show."""
    if "detectable" not in sources or sources["detectable"].isnull().all():
        return None
    label = {"long_name": "Sensitivity", "units": SENSITIVITY_UNIT}
    values = xr.Variable(
        "voxel", -20 * np.log10(np.minimum(1e6 * sources["detectable"].values, 1)), label
    )
    return as_map(sources, None)[0].assign_attrs(kind="map").assign(activity=values)


def overlay_of(
    result: xr.Dataset,
    sources: xr.Dataset | None,
    time: float | None,
    variable: str,
    threshold: Threshold,
) -> tuple[Overlay, Array]:
    """As `as_map`. A moment of a scan over time has the scale of all, so that moments compare."""
    moment, found = as_map(result, sources, time, variable)
    scale = None
    if variable in result and "time" in result[variable].dims:
        values = result[variable].values
        values = -np.log10(values) if variable in P_VALUES else values
        scale = float(np.nanmin(values)), float(np.nanmax(values))
    return Overlay(moment, variable, threshold, scale), found


def title_of(result: xr.Dataset) -> str:
    attrs = result.attrs
    title = plain(attrs.get("condition", ""), 30)
    if "first" in attrs:
        title = f"{plain(attrs['first'], 16)} / {plain(attrs['second'], 16)}"
    parts = [title]
    if np.size(attrs.get("band", ())) == 2:
        parts.append("{:g}–{:g} Hz".format(*attrs["band"]))
    if "time" in result.coords and not result["time"].ndim:
        parts.append(f"{1000 * float(result['time']):.0f} ms".replace("-", "−"))
    return ", ".join(filter(None, parts))
