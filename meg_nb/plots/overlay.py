"""What every brain figure needs to know of a map: values, colours, marks and anatomy."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr
from PIL import Image
from plotly.colors import get_colorscale, sample_colorscale
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.anatomy import background, mni_millimetres
from meg_nb.head.geometry import voxel_spacing
from meg_nb.plots.style import CLEAR, Spec, colourbar, plain
from meg_nb.readout.peaks import map_values, slice_peaks
from meg_nb.readout.screening import scree_threshold
from meg_nb.support.checks import Array, check_choice, check_number
from meg_nb.support.memo import Memo

Threshold = float | str
_MARGIN, _FINEST, _PIXEL = 0.012, 0.003, 0.001
_INFERNO, _RED_BLUE = get_colorscale("Inferno"), get_colorscale("RdBu_r")
TRUE_MARKER = {"symbol": "circle-open", "size": 13, "color": "#2bff88", "line": {"width": 2}}
FOUND_MARKER = {"symbol": "x", "size": 9, "color": "#40d8ff", "line": {"width": 0.5}}


def png_uri(pixels: Array) -> str:
    return _encoded(pixels.tobytes(), pixels.shape)


@lru_cache(maxsize=16)
def _encoded(content: bytes, shape: tuple[int, ...]) -> str:
    stream = io.BytesIO()
    Image.fromarray(np.frombuffer(content, np.uint8).reshape(shape)).save(stream, "PNG")
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


class Head:
    """The grid and anatomy, cut along any axis. Maps of one dataset can share it."""

    def __init__(self, result: xr.Dataset) -> None:
        self.result, self.points = result, schema.positions(result)
        self.spacing = voxel_spacing(result)
        self.tree = KDTree(self.points)
        self.volume, self.caption = background(result)
        if "simulated" in result.attrs:
            self.caption = f"Simulated data · {self.caption}"
        on_surface = result.attrs.get("source_space", "volume") != "volume"
        self.step = self.spacing * np.ceil(_FINEST / self.spacing)
        self.step = _FINEST if on_surface else self.step
        self._reach = max(self.spacing, 0.005) if on_surface else 0.87 * self.spacing
        # Cells are centred on the voxels of a lattice.
        first, low, high = self.points[0], self.points.min(axis=0), self.points.max(axis=0)
        self.axes = [
            first[i]
            + self.step
            * np.arange(
                np.floor((low[i] - _MARGIN - first[i]) / self.step + 0.5),
                np.ceil((high[i] + _MARGIN - first[i]) / self.step + 0.5),
            )
            for i in range(3)
        ]
        self.limits = np.array([axis[[0, -1]] for axis in self.axes])
        self._cuts: Memo[tuple[Array, Array]] = Memo(60)

    def _plane(self, normal: int, level: float, axes: list[Array]) -> Array:
        across, up = (axis for i, axis in enumerate(axes) if i != normal)
        return np.insert(np.stack(np.meshgrid(across, up), axis=-1), normal, level, axis=-1)

    def cut(self, normal: int, level: float) -> tuple[Array, Array]:
        """Each cell's voxel (one past the last, outside the brain), and the grey picture."""

        def compute() -> tuple[Array, Array]:
            cells = self._plane(normal, level, self.axes)
            voxels = self.tree.query(cells, distance_upper_bound=self._reach)[1]
            fine = [np.arange(low + _PIXEL / 2, high, _PIXEL) for low, high in self.limits]
            pixels = self._plane(normal, level, fine)
            if self.volume is None:
                inside = self.tree.query(pixels, distance_upper_bound=self._reach)[0] < np.inf
                return voxels, (70 * inside[::-1]).astype(np.uint8)
            return voxels, (0.8 * self.volume.sample(pixels)[::-1]).astype(np.uint8)

        return self._cuts.get((normal, round(level, 6)), compute)

    def describe(self, place: Array) -> str:
        def triple(values: Array) -> str:
            return "({}, {}, {})".format(*np.round(values).astype(int)).replace("-", "−")

        mni = mni_millimetres(self.result, place)
        suffix = "" if np.isnan(mni).any() else f" · MNI {triple(mni)}"
        return f"Head {triple(1000 * place)} mm{suffix}"


@dataclass(frozen=True, eq=False)
class Overlay:
    result: xr.Dataset
    variable: str = "activity"
    threshold: Threshold = 0.5

    @cached_property
    def values(self) -> Array:
        return map_values(self.result, self.variable)

    @property
    def diverging(self) -> bool:
        signed = self.result.attrs.get("kind") == "contrast" or "first" in self.result.attrs
        return signed and self.variable not in ("p", "p_fwe")

    @property
    def reversed(self) -> bool:
        """For p values, of which the least matter."""
        return self.variable in ("p", "p_fwe")

    @cached_property
    def heights(self) -> Array:
        """What is drawn."""
        return -np.log10(self.values) if self.reversed else self.values

    @cached_property
    def limits(self) -> tuple[float, float]:
        low, high = float(np.nanmin(self.heights)), float(np.nanmax(self.heights))
        if self.diverging:
            low, high = -max(-low, high), max(-low, high)
        return (low, high) if high > low else (low, low + max(abs(low), 1e-30))

    @cached_property
    def cutoff(self) -> float:
        """The least value that shows; for a contrast, the least size."""
        low, high = self.limits
        low = float(np.nanmin(np.abs(self.heights))) if self.diverging else low
        if isinstance(self.threshold, str):
            check_choice("threshold", self.threshold, ["scree"])
            return max(scree_threshold(self.heights[slice_peaks(self.result, self.heights)]), low)
        share = check_number("threshold, as a share of the map's range,", self.threshold, 0, 1)
        return low + share * (high - low)

    @property
    def shown(self) -> Array:
        return np.asarray((np.abs(self.heights) if self.diverging else self.heights) >= self.cutoff)

    @property
    def peak_voxel(self) -> int:
        """The highest; or the lowest, for a contrast that shows nothing above zero."""
        sunken = self.diverging and np.nanmax(self.heights) < self.cutoff
        return int(np.nanargmax(-self.heights if sunken else self.heights))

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
        if self.diverging:
            edge = max(edge, 0.505)
            stops = np.r_[steps * (1 - edge), edge + steps * (1 - edge)]
            scale = list(
                zip(stops, sample_colorscale(_RED_BLUE, stops.clip(0, 1).tolist()), strict=True)
            )
            scale[8:8] = [(stops[7], CLEAR), (edge, CLEAR)]
        else:
            colours = sample_colorscale(_INFERNO, (0.3 + 0.7 * steps).tolist())
            scale = [
                (0, CLEAR),
                (edge, CLEAR),
                *zip(edge + steps * (1 - edge), colours, strict=True),
            ]
        name = plain(self.result[self.variable].attrs.get("long_name", self.variable))
        return {
            "colorscale": [[round(float(stop), 5), colour] for stop, colour in scale],
            "cmin": low,
            "cmax": high,
            "colorbar": colourbar(f"−log₁₀ {name}" if self.reversed else name, place),
        }


def as_map(result: xr.Dataset, sources: xr.Dataset | None) -> tuple[xr.Dataset, Array]:
    """A map and the places to mark. Found sources are drawn with their own maps."""
    if isinstance(result, xr.Dataset) and result.attrs.get("kind") == "sources":
        maps = result["maps"]
        joint = (maps / maps.max("voxel")).max("source") if maps.size else 0.0 * result["voxel_x"]
        sources = result
        result = result.drop_dims(["source", "time"]).drop_vars("n_sources")
        result = result.rename({f"voxel_{axis}": axis for axis in schema.AXES})
        result["activity"] = ("voxel", joint.values, {"long_name": "Fit, others nulled"})
    map_values(result, "activity")  # refuses what is no map
    return result, found_marks(sources)


def found_marks(sources: xr.Dataset | None) -> Array:
    """Rows of x, y, z and the radius of uncertainty, which is 0 where a file has none."""
    if sources is None:
        return np.empty((0, 4))
    radii = sources.get("uncertainty", 0 * sources["x"]).values
    return np.column_stack([schema.positions(sources), radii])


def true_places(result: xr.Dataset) -> Array:
    return schema.positions(result, "true_") if "true_x" in result.variables else np.empty((0, 3))
