"""docs/performance.md"""

from benchmarks import dynamics, speed
from benchmarks.pages import machine, table, write_page

_HEADER = ["Job", "meg_nb", "MNE-Python", "Faster by"]


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.0f} ms"


def _row(job: str, ours: float, theirs: float) -> list[str]:
    return [job, _ms(ours), _ms(theirs), f"{theirs / ours:.1f}×"]


def from_trials() -> str:
    raw, ordinary, change = speed.raw_file(), speed.lifelike_times(), dynamics.power_change_times()
    rows = [
        _row("From a raw file to the maps and sources of four conditions", raw["ours"], raw["mne"]),
        _row("Default scan of 60 epochs", ordinary["scan"], ordinary["lcmv"]),
        _row("The same, after `find_sources`", ordinary["scan next"], ordinary["lcmv"]),
        _row("`find_sources`, beside RAP-MUSIC", ordinary["find"], ordinary["rap_music"]),
        _row("The same, after a scan", ordinary["find next"], ordinary["rap_music"]),
        _row("`power_change`", change["`power_change`"], change["MNE's LCMV"]),
        _row("`power_change` with DICS", change['`method="dics"`'], change["MNE's DICS"]),
    ]
    return f"""## From trials to an answer

{table(_HEADER, rows)}

The raw file is the [sample recording](own_data.md#the-sample-recording), with {raw["trials"]} trials and {raw["voxels"]:,} voxels. MNE filters it, rejects trials by
thresholds, computes the covariances, and runs LCMV and RAP-MUSIC. It is given its forward model, the bad sensor and the number of sources that we find. Our lead field comes
from the cache on disk. Of our time, loading takes {raw["load"]:.1f} s, cleaning {raw["cleaning"]:.1f} s, the four maps with their noise {raw["maps"]:.1f} s, and the four fits {raw["sources"]:.1f} s.
Finding the number of sources sets the floor of a fit. It refits all dipoles with and without each one, and tests each against 10 to 40 [draws of the noise](methods/null.md).
The file's band reaches 172 Hz, so a lower sampling rate would lose some of what it holds.

The other rows start from 60 [lifelike epochs](validation_lifelike.md) of 306 sensors, with one to four sources or a [change of power](validation_dynamics.md).
They leave out [cleaning](methods/cleaning.md), which takes {_ms(ordinary["clean"])} once for such a recording. MNE's LCMV and RAP-MUSIC are given their covariances, and
RAP-MUSIC the number of sources. Learning the noise and testing the trials against it takes {_ms(ordinary["survey"])} of the default scan. That sets its floor,
since it needs the covariances of all samples before and after whitening.

## What is remembered

The cleaned data, the noise, the lead field's tiles and the draws are made once, and serve all later calls with the same dataset. Each call checks all values,
labels and attributes for changes, so you may edit a dataset in place. No result depends on what is remembered.

Only the dataset that you analysed last is remembered, and only until you delete it. For ordinary epochs of 306 sensors this takes 100 to 250 MB, and a
cleaned copy of the data and the lead field. Only the list of artefacts is remembered if less than 0.8 GB is free, or if the dataset has a Dask array, a lead
field over 200 MB or trials of more than 500,000 values each."""


def from_an_average() -> str:
    scan, permuted, imported = speed.scans(), speed.permutations(), speed.imports()
    jobs = {
        "lcmv": "First scan, LCMV",
        "sam": "First scan, SAM",
        "tab": "First scan, TAB with 20 lags",
        "double": 'First scan, LCMV with `precision="double"`',
        "window": "Explorer: a new window",
        "covariance": "Explorer: a new covariance, c0 fixed",
        "search": "Explorer: c0 chosen among five, beside one map",
        "index": "Explorer: another power index",
    }
    times = [(label, scan[job], scan) for job, label in jobs.items()]
    rows = [
        [*_row(label, ours, beside["mne"]), f"{ours / beside['product']:.1f}×"]
        for label, ours, beside in [*times, ("500 permutations", permuted["ours"], permuted)]
    ]
    return f"""## Scans and permutations

A beamformer cannot avoid multiplying a lead field of two directions by a sensor × sensor matrix. In single precision that takes {_ms(scan["product"])} here, so no
new map can be more than {scan["mne"] / scan["product"]:.0f} times as fast as MNE's. The last column compares each job with this product, and the permutations with 1,000 smaller ones.

{table([*_HEADER, "Times the bare product"], rows)}

- The scans have {scan["sensors"]} sensors, {scan["voxels"]:,} voxels in a sphere, one average of 1,000 active samples
  and a noise covariance. A first scan starts from the dataset and includes validation, rank, covariance and whitening, but no cleaning. These take
  {_ms(scan["estimate"])} whatever the grid. About a third of that is in three eigendecompositions, so a Cholesky factor in their place would gain at most a fifth of the scan.
  A new window or covariance needs one of them, and the product. TAB also
  multiplies each voxel's filter by all samples. MNE is given its covariance, and runs `make_lcmv` (max-power, with the `reduce_rank` that a sphere needs)
  and `apply_lcmv_cov`.
- The permutations are of 146 trials, 102 sensors and {permuted["voxels"]:,} voxels, with `trials="covariance_first"`. MNE's loop is
  given each trial's covariance too; it is timed on 10 permutations, and multiplied by 50. Permutations are this fast in a band, and for LCMV and SAM with the
  sample covariance. With other indices and estimators, each permutation takes as long as a scan.
- `import meg_nb` takes {imported["meg_nb"] / imported["xarray"]:.2f} times as long as `import xarray`, since each function loads at first use. So the first call in a new process
  also waits for MNE, SciPy and xarray to load.

## Precision and threads

For speed, large LCMV, SAM and TAB scans do part of their work in single precision. Voxels at which rounding could matter
are computed again in double precision. So every voxel stays within 1e-4 of its exact value; in the scans
above the largest difference is {scan["error"]:.0e}. `precision="double"` takes the exact path throughout, as small jobs always do.

A scan uses as many threads as NumPy's BLAS is allowed, up to eight. Set `OMP_NUM_THREADS` to use fewer."""


def write() -> None:
    head = f"""# Performance

`python -m benchmarks speed` measures all of this again, in about four minutes. MNE-Python is timed in the same run. Times are medians, though the longest jobs run once. These figures are from
{machine()}. [Large jobs](performance_growth.md) and [the explorer](performance_explorer.md) have their own pages."""
    write_page("performance.md", "speed", "\n\n".join([head, from_trials(), from_an_average()]))
