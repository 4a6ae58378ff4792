"""One run of SESAME, in its own environment: `python sesame_run.py FOLDER START STOP`.

FOLDER holds data-epo.fif and data-fwd.fif, and gets result.json. meg_nb is not installed there.
"""

import json
import sys
from pathlib import Path
from time import perf_counter

import mne
import numpy as np
from sesameeg.mne import prepare_sesame

# SESAME's default. Its examples take 10 to run quickly, and advise 100.
PARTICLES = 100


def main(folder: Path, start: float, stop: float) -> None:
    mne.set_log_level("error")
    epochs = mne.read_epochs(folder / "data-epo.fif")
    forward = mne.read_forward_solution(folder / "data-fwd.fif")
    np.random.seed(0)  # noqa: NPY002 (SESAME draws from the global generator)

    began = perf_counter()
    noise = mne.compute_covariance(epochs, tmax=0, method="empirical")
    evoked = epochs.average()
    prepared = perf_counter()
    sampler = prepare_sesame(
        forward, evoked, n_parts=PARTICLES, top_min=start, top_max=stop, noise_cov=noise
    )
    sampler.apply_sesame(estimate_dip_mom=False)
    places = sampler.source_space[np.asarray(sampler.est_locs[-1], dtype=int)]
    ended = perf_counter()

    result = {"places": places.tolist(), "seconds": ended - began, "solver": ended - prepared}
    (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3]))
