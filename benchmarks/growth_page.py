"""docs/performance_growth.md"""

from benchmarks import hour, scale
from benchmarks.pages import machine, table, write_page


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

The usual job has 102 sensors, {voxels:,} voxels, and {trials} trials of {samples} samples. Each cell gives the CPU time on one thread, and then the most memory that the
job allocates beyond its input. Cleaning is counted once, in its own row. The grown jobs are given as multiples of the usual one.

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
    head = f"""# Performance on large jobs

`python -m benchmarks growth` measures all of this again. These figures are from
{machine()}. [Performance](performance.md) has the times of ordinary jobs."""
    write_page(
        "performance_growth.md", "growth", "\n\n".join([head, growth(), fine_grid(), long_record()])
    )
