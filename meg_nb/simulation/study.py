"""Simulation studies: scenarios × settings × repetitions."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.readout.accuracy import localisation_bias
from meg_nb.readout.screening import screen
from meg_nb.simulation.simulate import simulate
from meg_nb.support.checks import MegWarning, check_count, settle_seed
from meg_nb.support.memory import check_limit
from meg_nb.support.tasks import progress_bar, run_tasks

_MEASURES = {
    "bias": {"long_name": "L1 distance from the peak to the nearest source", "units": "m"},
    "index": {"long_name": "Index at the peak"},
    "set_bias": {"long_name": "L1 distance from the screened set to any source", "units": "m"},
    "set_size": {"long_name": "Voxels in the screened set"},
    "c0": {"long_name": "Chosen c0"},
}


def study(
    scenarios: str | Sequence[str] | Mapping[str, str | Mapping[str, Any]],
    settings: Mapping[str, Mapping[str, Any]],
    repetitions: int = 30,
    *,
    seed: int | None = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Simulate each scenario many times, and scan every dataset with each setting.

    A dataset's seed comes from `seed`, the scenario's label and the repetition alone, so no
    result depends on the other cases or their order. With a `dask.distributed` client, the
    repetitions run on its cluster.

    Parameters
    ----------
    scenarios
        Names, or a dict from a label to a name or to the arguments of `simulate`.
    settings
        A dict from a label to the options of `scan`.
    repetitions
        Datasets for each scenario.
    seed
        For the whole study.
    progress
        Show a bar.

    Returns
    -------
    xarray.Dataset
        Along (scenario, setting, repetition): `bias`, the L1 distance in metres from the peak
        to the nearest source; the peak's `index`; `set_size` and `set_bias`, the screened set's
        size and its distance to the source that it misses most; and `c0`. `data_seed` lets
        `simulate` make any one dataset again.

    Examples
    --------
    >>> import meg_nb as mn
    >>> found = mn.study("zhang_liu_1", {"SAM": {"index": "sam"}, "TAB": {"index": "tab"}}, 2)
    >>> found.bias.dims
    ('scenario', 'setting', 'repetition')
    """
    seed, repetitions = settle_seed(seed), check_count("repetitions", repetitions, 1)
    check_limit("repetitions", repetitions, "A thousand give a share to within 3%.")
    names = [scenarios] if isinstance(scenarios, str) else scenarios
    named = names if isinstance(names, Mapping) else {name: name for name in names}
    cases = {k: {"scenario": v} if isinstance(v, str) else dict(v) for k, v in named.items()}
    if not cases or not isinstance(settings, Mapping) or not settings:
        raise ValueError("Give one or more scenarios, and settings like {'SAM': {'index': 'sam'}}.")
    if any("seed" in case for case in cases.values()):
        raise ValueError("Every repetition needs its own seed. Give seed to the study instead.")
    options = [Options.from_keywords(dict(setting)) for setting in settings.values()]
    runs = [
        (case, _seed_of(seed, label, repetition))
        for (label, case), repetition in product(cases.items(), range(repetitions))
    ]
    rows = progress_bar(run_tasks(partial(_run, options), runs), len(runs), "Study", progress)
    table = np.reshape(list(rows), (len(cases), repetitions, len(options), -1)).T
    dims = ("scenario", "setting", "repetition")
    variables: dict[str, Any] = {
        name: (dims, values.transpose(2, 0, 1), attrs)
        for (name, attrs), values in zip(_MEASURES.items(), table, strict=True)
    }
    seeds = np.reshape([run[1] for run in runs], (len(cases), repetitions))
    coords = {
        "scenario": [str(label) for label in cases],
        "setting": [str(label) for label in settings],
        "repetition": np.arange(repetitions),
        "data_seed": (("scenario", "repetition"), seeds),
    }
    return xr.Dataset(variables, coords, {"kind": "study", "seed": seed, "simulated": "yes"})


def _seed_of(seed: int, label: str, repetition: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}/{label}/{repetition}".encode()).digest()[:6])


def _run(settings: list[Options], run: tuple[dict[str, Any], int]) -> list[list[float]]:
    scanner = Scanner(simulate(**run[0], seed=run[1]), keep=True)
    if not scanner.ds.sizes.get("true_source"):
        raise ValueError("A study measures the distance to sources, and this scenario has none.")
    rows = []
    for options in settings:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MegWarning)  # they would repeat for every dataset
            result = scanner.scan(options)
        selected = screen(result)
        rows.append(
            [
                float(localisation_bias(result).values.min()),
                float(np.nanmax(result["activity"].values)),
                float(localisation_bias(selected).values.max()),
                float(selected["selected"].values.sum()),
                result.attrs["c0"],
            ]
        )
    return rows
