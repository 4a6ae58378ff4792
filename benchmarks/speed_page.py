"""docs/performance.md"""

from benchmarks import dynamics, hour, scale, speed
from benchmarks.pages import machine, table, write_page


def _row(job: str, ours: float, theirs: float, product: float | None = None) -> list[str]:
    times = [f"{1000 * seconds:,.0f} ms" for seconds in (ours, theirs)]
    return [job, *times, f"{theirs / ours:.1f}×", f"{ours / product:.1f}×" if product else ""]


def beside_mne() -> str:
    scan, permuted, imported = speed.scans(), speed.permutations(), speed.imports()
    fresh, change = speed.new_processes(), dynamics.power_change_times()
    ordinary = speed.lifelike_times()
    jobs = {
        "lcmv": "First scan, LCMV",
        "sam": "First scan, SAM",
        "tab": "First scan, TAB with 20 lags",
        "double": 'First scan, LCMV with `precision="double"`',
        "window": "Explorer: a new window",
        "covariance": "Explorer: a new covariance, c0 fixed",
        "index": "Explorer: another power index",
    }
    rows = [
        *(_row(label, scan[job], scan["mne"], scan["product"]) for job, label in jobs.items()),
        _row("500 permutations", permuted["ours"], permuted["mne"], permuted["product"]),
        _row("Default scan of 60 epochs", ordinary["scan"], ordinary["lcmv"]),
        _row("`find_sources`, beside RAP-MUSIC", ordinary["find"], ordinary["rap_music"]),
        _row("`power_change`", change["`power_change`"], change["MNE's LCMV"]),
        _row("`power_change` with DICS", change['`method="dics"`'], change["MNE's DICS"]),
        _row("A new process, from a file of epochs to a map", fresh["ours"], fresh["mne"]),
    ]
    return f"""## Beside MNE-Python

Times are medians, with the jobs taking turns. The last column shows how much room for improvement is left. It compares each job with the one step that a
beamformer cannot avoid: multiplying a lead field of two directions by a sensor × sensor matrix, in single
precision ({1000 * scan["product"]:.0f} ms for the scans, and 1,000 smaller products for the permutations).

{table(["Job", "meg_nb", "MNE-Python", "Faster by", "Times the bare product"], rows)}

- The scans have {scan["sensors"]} sensors, {scan["voxels"]:,} voxels in a sphere, one average of 1,000 active samples
  and a noise covariance. A first scan starts from the dataset and includes validation, rank, covariance and whitening. These take
  {1000 * scan["estimate"]:.0f} ms whatever the grid. MNE is given its
  covariance, and runs `make_lcmv` (max-power, with the `reduce_rank` that a sphere needs) and `apply_lcmv_cov`.
  With `c0="max"` or `"min"` five maps are computed, one for each value of c0.
- The permutations are of 146 trials, 102 sensors and {permuted["voxels"]:,} voxels, with `trials="covariance_first"`. MNE's loop is
  given each trial's covariance too; it is timed on 25 permutations, and multiplied by 20. Permutations are this fast in a band, and for LCMV and SAM with the
  sample covariance. With other indices and estimators, each permutation takes as long as a scan.
- The default scan and `find_sources` start from 60 [lifelike epochs](validation_lifelike.md) of 306 sensors, with one to four sources. Both learn the noise
  and test the trials against it, which is most of their time. MNE's LCMV and RAP-MUSIC are given their covariances, and RAP-MUSIC the number of sources.
- `power_change` goes from such epochs to a map, beside [MNE's routes](validation_dynamics.md).
- The new process reads such epochs, computes a lead field of {fresh["voxels"]:,} voxels with an empty cache, and scans on defaults. MNE
  computes the same forward model, both covariances and an LCMV map. Of our time, {fresh["libraries"]:.1f} s go to importing MNE, SciPy and xarray
  and reading the file.
- `import meg_nb` takes {imported["meg_nb"] / imported["xarray"]:.2f} times as long as `import xarray`, since each function loads at first use.

## Precision and threads

For speed, large LCMV, SAM and TAB scans do part of their work in single precision. Voxels at which rounding could matter
are computed again in double precision. So every voxel stays within 1e-4 of its exact value; in the scans
above the largest difference is {scan["error"]:.0e}. `precision="double"` takes the exact path throughout, as small jobs always do.

A scan uses as many threads as NumPy's BLAS is allowed, up to eight. Set `OMP_NUM_THREADS` to use fewer."""


def growth() -> str:
    cases = scale.growth()
    usual, grown = cases["usual"], [name for name in cases if name != "usual"]
    rows = [
        [
            job,
            f"{usual['seconds'][job]:.2f} s, {usual['extra'][job] / 1e6:.0f} MB",
            *(
                ", ".join(
                    f"{cases[name][key][job] / usual[key][job]:.1f}×"
                    for key in ("seconds", "extra")
                )
                for name in grown
            ),
        ]
        for job in usual["seconds"]
    ]
    voxels, trials, samples = usual["sizes"]
    return f"""## Growth

The usual job has 102 sensors, {voxels:,} voxels, and {trials} trials of {samples} samples. Each cell gives the time, and then the most memory that the
job allocates beyond its input. The grown jobs are given as multiples of the usual one.

{table(["Job", "Usual", *(f"10 × {name}" for name in grown)], rows)}"""


def fine_grid() -> str:
    fine = scale.one_millimetre()
    return f"""## A whole brain at 1 mm

`mn.regrid(ds, 0.001, lazy=True)` and a SAM scan under 102 magnetometers cover
{fine["voxels"]:,} voxels in {fine["seconds"]:.0f} s.
The process's memory peaks at {fine["resident"] / 1e9:.2f} GB, where the whole lead field would be {fine["leadfield"] / 1e9:.1f} GB.
The peak lies {fine["error"]:.1f} mm from the simulated source. [Large jobs](large_jobs.md) explains how to run such a scan."""


def long_record() -> str:
    rows = [
        [
            case["runs"],
            f"{case['trials']:,}",
            *(f"{case[key] / 1e9:.2f} GB" for key in ("held", "peak")),
        ]
        for case in hour.an_hour()
    ]
    return f"""## An hour's record

A new process cuts an hour of 306 sensors at 1,000 Hz into trials of 0.7 s, and scans them on defaults. The record stays on disk, so the memory
needed depends on the trials and not on the record's length. [The tutorials' memory](teaching.md#binder) is measured too.

{table(["Runs", "Trials", "The trials take", "Peak memory"], rows)}"""


def write() -> None:
    head = f"""# Performance

`python -m benchmarks speed` measures all of this again, in about ten minutes. These figures are from
{machine()}. The explorer's [own figures](performance_explorer.md) are measured in a browser."""
    write_page(
        "performance.md",
        "speed",
        "\n\n".join([head, beside_mne(), growth(), fine_grid(), long_record()]),
    )
