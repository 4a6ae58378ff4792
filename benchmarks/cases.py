"""Random sources, and MNE-Python's view of a simulation under the sample recording's sensors."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import mne
import numpy as np
import xarray as xr

import meg_nb as mn
from meg_nb.schema import positions


def random_sources(
    count: int, rng: np.random.Generator, ds: xr.Dataset, depth: float = 0.04
) -> list[mn.Source]:
    """Off the grid, tangential, 4 cm or more apart, and at least `depth` from the centre."""
    origin, voxels = ds.attrs["sphere_origin"], positions(ds)
    radii = np.linalg.norm(voxels - origin, axis=1)
    inside = radii < ds.attrs.get("sphere_radius", np.inf) - 0.87 * ds.attrs["spacing"]
    voxels = voxels[(radii > depth) & inside & (voxels[:, 2] > 0.03)]
    places: list[np.ndarray] = []
    while len(places) < count:
        place = rng.choice(voxels) + rng.uniform(-0.5, 0.5, 3) * ds.attrs["spacing"]
        if all(np.linalg.norm(place - other) >= 0.04 for other in places):
            places.append(place)
    return [
        mn.Source(place, np.cross(place - origin, rng.normal(size=3)), phase=rng.uniform(0, 6.28))
        for place in places
    ]


def errors_mm(ds: xr.Dataset, found: np.ndarray) -> np.ndarray:
    """Each true source's distance to the nearest estimate; 100 mm if there is none."""
    distances = np.linalg.norm(positions(ds, "true_")[:, None] - found, axis=2)
    return 1000 * (distances.min(axis=1) if len(found) else np.full(len(distances), 0.1))


@dataclass(frozen=True)
class Sample:
    """The same sensors, grid and noise covariance for both toolboxes."""

    ds: xr.Dataset
    info: Any
    forward: Any

    def simulate(self, sources: list[mn.Source], seed: int, **parts: Any) -> xr.Dataset:
        recorded = {"noise": "recorded", "noise_cov": True, "rate": self.info["sfreq"]}
        return mn.simulate(sources=sources, array=self.ds, seed=seed, **recorded | parts)

    def evoked(self, ds: xr.Dataset) -> Any:
        active = ds["data"].sel(time=slice(0, None)).mean("trial")
        info = self.info.copy()
        return mne.EvokedArray(active.values, info, nave=1)

    def covariance(self, matrix: np.ndarray, samples: int = 10_000) -> Any:
        return mne.Covariance(matrix, self.info.ch_names, [], self.info["projs"], samples)


def sphere_forward(info: mne.Info, ds: xr.Dataset) -> mne.Forward:
    """MNE's forward model for the dataset's own sphere and grid."""
    places = positions(ds)
    space = mne.setup_volume_source_space(
        pos={"rr": places, "nn": np.tile([0.0, 0, 1], (len(places), 1))}
    )
    sphere = mne.make_sphere_model(tuple(ds.attrs["sphere_origin"]), head_radius=None)
    return mne.make_forward_solution(info, None, space, sphere, eeg=False)


@cache
def sample(spacing: float, bad: tuple[str, ...] = ("MEG 2443",), kind: str | None = None) -> Sample:
    mne.set_log_level("error")
    files = mn.datasets.auditory_visual_files()
    ds = mn.datasets.auditory_visual("sphere", spacing=spacing, exclude=bad, progress=False)
    ds = ds if kind is None else ds.isel(sensor=ds["sensor_type"] == kind)
    evoked = mne.read_evokeds(files["source"], 0).pick(ds["sensor"].values.tolist())
    evoked.del_proj([i for i, p in enumerate(evoked.info["projs"]) if not p["active"]])
    forward = sphere_forward(evoked.info, ds)
    return Sample(ds.sel(other_sensor=ds["sensor"].values), evoked.info, forward)
