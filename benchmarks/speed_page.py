"""docs/performance.md"""

from benchmarks import scale, speed
from benchmarks.pages import machine, table, write_page


def _row(job: str, ours: float, theirs: float) -> list[str]:
    ratio = theirs / ours
    times = [f"{1000 * seconds:,.0f} ms" for seconds in (ours, theirs)]
    return [job, *times, f"{ratio:.1f}×"]


def write() -> None:
    scan, permuted = speed.scans(), speed.permutations()
    imported, growth, fine = speed.imports(), scale.growth(), scale.one_millimetre()
    rows = [
        _row("First scan, LCMV", scan["lcmv"], scan["mne"]),
        _row("First scan, SAM", scan["sam"], scan["mne"]),
        _row("First scan, TAB with 20 lags", scan["tab"], scan["mne"]),
        _row("Explorer: a new window", scan["window"], scan["mne"]),
        _row("Explorer: a new covariance, c0 fixed", scan["covariance"], scan["mne"]),
        _row("Explorer: another power index", scan["index"], scan["mne"]),
        _row("500 permutations", permuted["ours"], permuted["mne"]),
    ]
    over_product = max(scan["window"], scan["covariance"]) / scan["product"]
    usual = growth["usual"]["seconds"]
    grown = [
        [
            "Usual" if name == "usual" else f"10 × {name}",
            " × ".join(f"{size:,}" for size in case["sizes"]),
            *(f"{s:.2f} s ({s / usual[index]:.1f}×)" for index, s in case["seconds"].items()),
            f"{case['input'] / 1e6:.0f} MB",
            f"{case['extra'] / 1e6:.0f} MB",
        ]
        for name, case in growth.items()
    ]
    write_page(
        "performance.md",
        "speed",
        f"""# Performance

`python -m benchmarks speed` measures all of this again, in a few minutes. These figures are from
{machine()}. The explorer's [own figures](performance_explorer.md) are measured in a browser.

## Beside MNE-Python

The job has {scan["sensors"]} sensors, {scan["voxels"]:,} voxels in a sphere, 1,000 active samples
and a noise covariance. Times are medians, with the jobs taking turns in one process. A first scan
starts from the dataset and includes validation, rank, covariance and whitening. MNE is given its
covariance, and runs `make_lcmv` (max-power, with the `reduce_rank` that a sphere needs) and
`apply_lcmv_cov`. Jobs on several trials have `trials="covariance_first"`. The times of the
default, `trials="auto"`, and of `find_sources` are measured on
[lifelike data](validation_lifelike.md#time).

{table(["Job", "meg_nb", "MNE-Python", "Faster by"], rows)}

- A new window or covariance takes {over_product:.1f} times as long as multiplying the lead field
  by a sensor × sensor matrix ({1000 * scan["product"]:.0f} ms).
  With `c0="max"` or `"min"` five maps are computed, one for each value of c0.
- The permutations are of 146 trials, 102 sensors and {permuted["voxels"]:,} voxels. MNE's loop is
  given each trial's covariance too; it is timed on 25 permutations, and multiplied by 20.
- `import meg_nb` takes {imported["meg_nb"] / imported["xarray"]:.2f} times as long as
  `import xarray`, since each function loads at first use. With `scan` loaded it takes
  {imported["scan"] / imported["xarray"]:.2f} times as long.

All arithmetic is in double precision, in NumPy and SciPy.

## Growth

These jobs have 102 sensors. In brackets is the time relative to the first row. Extra memory is the
most that a scan allocates beyond its input. A scan works through the voxels and the samples in
pieces of limited size, so its extra memory levels off once the data fill one piece.

{table(["Job", "Voxels × trials × samples", "LCMV", "TAB", "Input", "Extra memory"], grown)}

## A whole brain at 1 mm

`mn.scan(mn.regrid(ds, 0.001, lazy=True), "sam")` under 102 magnetometers covers
{fine["voxels"]:,} voxels in {fine["seconds"]:.0f} s. The process's memory peaks at
{fine["resident"] / 1e9:.2f} GB, where the whole lead field would be
{fine["leadfield"] / 1e9:.1f} GB.
The peak lies {fine["error"]:.1f} mm from the simulated source.
[Large jobs](large_jobs.md) explains how to run such a scan.
""",
    )
