"""The methods that `find_sources` is measured beside, each set up as its own tutorial does.

Every peer takes epochs, a forward model and the true number of sources, which only LCMV and
RAP-MUSIC use. Where one departs from its tutorial, a comment says why.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import mne
import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from meg_nb.schema import positions, sampling_rate
from meg_nb.simulation.cortex import array_info

WINDOW = (0.05, 0.3)  # seconds; holds the responses
ONE_SOURCE = 0.015  # metres; voxels this close are taken for the same source
DSPM_FLOOR = 8.0  # irMxNE considers only the voxels above it
SESAME_PYTHON = "MEG_NB_SESAME_PYTHON"
NO_SESAME = (
    "SESAME is left out. To include it, install benchmarks/sesame-requirements.txt in an "
    f"environment of its own, and set {SESAME_PYTHON} to that environment's interpreter."
)


@dataclass(frozen=True)
class Estimate:
    places: np.ndarray  # (k, 3), head metres
    seconds: float  # from epochs to places
    solver_seconds: float  # without the covariances and the average


Peer = Callable[[mne.BaseEpochs, mne.Forward, int], Estimate]


def as_epochs(ds: xr.Dataset, array: str = "neuromag306") -> mne.EpochsArray:
    """The trials of a lifelike simulation that was made with this `array`."""
    _check_array(ds, array)
    times = ds["time"].values
    info = array_info(array, sampling_rate(times))
    # MNE sets the pass band only by filtering, so filter a blank record and keep its info.
    blank = mne.io.RawArray(np.zeros((info["nchan"], len(times))), info)
    info = blank.filter(ds.attrs.get("highpass"), ds.attrs.get("lowpass"), method="iir").info
    data = ds["data"].transpose("trial", "sensor", "time").values.copy()
    # The simulator's baseline, which stops short of 0: correcting again changes nothing.
    return mne.EpochsArray(data, info, tmin=times[0], baseline=(None, times[times < 0][-1]))


def forward_of(ds: xr.Dataset, array: str = "neuromag306") -> mne.Forward:
    """MNE's forward model for the dataset's own sphere and grid. It is shared: do not change it."""
    _check_array(ds, array)
    return _forward(array, tuple(ds.attrs["sphere_origin"]), positions(ds).tobytes())


def lcmv(epochs: mne.BaseEpochs, forward: mne.Forward, n_sources: int) -> Estimate:
    """The highest local peaks of the average's power through a unit-noise-gain beamformer."""
    began = perf_counter()
    evoked, noise = _average_and_noise(epochs)
    data = mne.compute_covariance(epochs, tmin=WINDOW[0], tmax=WINDOW[1], method="empirical")
    prepared = perf_counter()
    filters = mne.beamformer.make_lcmv(
        evoked.info,
        forward,
        data,
        reg=0.05,
        noise_cov=noise,
        pick_ori="max-power",
        weight_norm="unit-noise-gain",
        reduce_rank=True,  # a sphere has no radial field
    )
    courses = mne.beamformer.apply_lcmv(evoked, filters).data
    places = _peaks(forward["source_rr"], (courses**2).mean(axis=1), n_sources)
    return _timed(places, began, prepared)


def rap_music(epochs: mne.BaseEpochs, forward: mne.Forward, n_sources: int) -> Estimate:
    """RAP-MUSIC; `solver_seconds` is the bare call."""
    began = perf_counter()
    evoked, noise = _average_and_noise(epochs)
    prepared = perf_counter()
    dipoles = mne.beamformer.rap_music(evoked, forward, noise, n_dipoles=n_sources)
    return _timed(np.array([dipole.pos[0] for dipole in dipoles]), began, prepared)


def irmxne(epochs: mne.BaseEpochs, forward: mne.Forward, n_sources: int) -> Estimate:
    """Reweighted mixed norm with dSPM weights, and its penalty chosen by SURE."""
    began = perf_counter()
    evoked, noise = _average_and_noise(epochs)
    prepared = perf_counter()
    # A volume has no normals, so orientations are free.
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise, 1.0, depth=0.9)
    dspm = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, "dSPM")
    if dspm.data.max() <= DSPM_FLOOR:  # no voxel is left, at which MNE raises an error
        return _timed(np.empty((0, 3)), began, prepared)
    # SURE takes the whitened noise to be 1, and mixed_norm does not allow for averaging. With a
    # single trial's covariance it rejects plain sources.
    noise["data"] /= evoked.nave
    dipoles = mne.inverse_sparse.mixed_norm(
        evoked,
        forward,
        noise,
        alpha="sure",
        loose=1.0,
        depth=0.9,
        debias=False,
        weights=dspm,
        weights_min=DSPM_FLOOR,
        n_mxne_iter=10,
        return_as_dipoles=True,
        random_state=0,
        # The example suits this range to its data, and so do we: ending at its 40 loses the
        # weaker sources, and ending at MNE's default of 10 adds false ones.
        sure_alpha_grid=np.geomspace(100, 15, 10),
    )
    places = np.array([dipole.pos[0] for dipole in dipoles]).reshape(-1, 3)
    sizes = np.array([np.linalg.norm(dipole.amplitude) for dipole in dipoles])
    return _timed(_merged(places, sizes), began, prepared)


def sesame(epochs: mne.BaseEpochs, forward: mne.Forward, n_sources: int) -> Estimate:
    """SESAME, in a process of its own that times itself."""
    python = os.environ.get(SESAME_PYTHON)
    if not python:
        raise RuntimeError(NO_SESAME)
    script = Path(__file__).with_name("sesame_run.py")
    with TemporaryDirectory() as name:
        folder = Path(name)
        epochs.save(folder / "data-epo.fif", fmt="double")
        mne.write_forward_solution(folder / "data-fwd.fif", forward)
        # -I keeps this folder's modules and our PYTHONPATH out of the other environment.
        command = [python, "-I", str(script), name, *map(str, WINDOW)]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        if run.returncode:
            raise RuntimeError(f"SESAME failed under {python}:\n{run.stderr}")
        result = json.loads((folder / "result.json").read_text())
    return Estimate(np.reshape(result["places"], (-1, 3)), result["seconds"], result["solver"])


PEERS: dict[str, Peer] = {"LCMV": lcmv, "RAP-MUSIC": rap_music, "irMxNE": irmxne}
if os.environ.get(SESAME_PYTHON):
    PEERS["SESAME"] = sesame
else:
    print(NO_SESAME, file=sys.stderr)


def _check_array(ds: xr.Dataset, array: str) -> None:
    places = np.array([channel["loc"][:3] for channel in array_info(array, 1.0)["chs"]])
    ours = ds["sensor_position"].values
    if places.shape != ours.shape or not np.allclose(places, ours, atol=1e-6):
        raise ValueError(f"These are not the sensors of {array!r}. Name the simulation's array.")


@lru_cache(maxsize=2)
def _forward(array: str, origin: tuple[float, ...], voxels: bytes) -> mne.Forward:
    places = np.frombuffer(voxels).reshape(-1, 3).copy()
    space = mne.setup_volume_source_space(
        pos={"rr": places, "nn": np.tile([0.0, 0, 1], (len(places), 1))}
    )
    sphere = mne.make_sphere_model(origin, head_radius=None)
    # The sampling rate plays no part in a forward model.
    return mne.make_forward_solution(array_info(array, 1.0), None, space, sphere, eeg=False)


def _average_and_noise(epochs: mne.BaseEpochs) -> tuple[mne.Evoked, mne.Covariance]:
    noise = mne.compute_covariance(epochs, tmax=0, method="empirical")
    return epochs.average().crop(*WINDOW), noise


def _timed(places: np.ndarray, began: float, prepared: float) -> Estimate:
    ended = perf_counter()
    return Estimate(places.reshape(-1, 3), ended - began, ended - prepared)


def _peaks(voxels: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    """The `count` highest voxels that have no higher one within `ONE_SOURCE`."""
    pairs = KDTree(voxels).query_pairs(ONE_SOURCE, output_type="ndarray")
    lower = np.where(heights[pairs[:, 0]] < heights[pairs[:, 1]], pairs[:, 0], pairs[:, 1])
    order = np.argsort(-heights)
    return voxels[order[~np.isin(order, lower)][:count]]


def _merged(places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """One weighted centre for each chain of neighbours: a source off the grid takes several."""
    count, groups = connected_components(cdist(places, places) <= ONE_SOURCE)
    members = [groups == group for group in range(count)]
    return np.array([np.average(places[one], axis=0, weights=sizes[one]) for one in members])
