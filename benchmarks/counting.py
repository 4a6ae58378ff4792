"""The experiments of Yao et al."""

import numpy as np

import meg_nb as mn
from benchmarks.pages import measurement

RUNS = 100
YAO_SNRS = (1, 0.1, 0.01, 0.001, 0.0001)


@measurement
def demonstration() -> dict[str, list[np.ndarray]]:
    spikes: dict[str, list[np.ndarray]] = {}
    for run in range(RUNS):
        ds = mn.simulate("yao_spectrum", seed=run)
        for name in ("gaussian", "uniform", "t") if run < 10 else ("gaussian",):
            result = mn.count_sources(ds, "spe", noise="none", distribution=name, seed=run)
            spikes.setdefault(name, []).append(result["spikes"].values)
    return spikes


@measurement
def table_three() -> dict[float, dict[str, list[int]]]:
    counts: dict[float, dict[str, list[int]]] = {snr: {} for snr in YAO_SNRS}
    for snr, row in counts.items():
        for run in range(RUNS):
            ds = mn.simulate("yao_dipoles", snr=snr, seed=run, spacing=0.03)
            found = {"pca": mn.count_sources(ds, "pca", noise="none")["n_sources"]}
            for method in ("aic", "mdl", "malinowski"):
                found[method] = mn.count_sources(ds, method, noise="fourier")["n_sources"]
            for noise in ("fourier", "residual", "threshold"):
                result = mn.count_sources(ds, "spe", noise=noise, seed=run)
                found |= {noise: result["n_sources"], f"{noise} M": result["n_spiked"]}
            for name, count in found.items():
                row.setdefault(name, []).append(int(count))
    return counts
