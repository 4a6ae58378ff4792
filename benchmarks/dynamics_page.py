"""docs/validation_dynamics.md"""

import pandas as pd

from benchmarks import dynamics
from benchmarks.pages import percent, table, write_page

NEAR_MM, SOON_MS = 10, 12
PLACED = [f"Within {NEAR_MM} mm", "Median error", "Median change"]
OVER_TIME = {
    "lcmv": "LCMV",
    "sam": "SAM",
    "tab": "TAB",
    "dspm": "dSPM",
    "sloreta": "sLORETA",
    "mne": "MNE's LCMV",
}


def _placed(runs: pd.DataFrame) -> list[str]:
    hits = f"{(runs['mm'] <= NEAR_MM).sum()} of {len(runs)}"
    return [hits, f"{runs['mm'].median():.1f} mm", f"{runs['db'].median():+.1f} dB"]


def falls() -> str:
    short, long = dynamics.short_falls(), dynamics.long_falls()
    designs = {"0.2 s and 0.4 s": short[short["run"] < dynamics.PEER_RUNS], "0.8 s each": long}
    rows = [
        [design, method, *_placed(runs)]
        for design, both in designs.items()
        for method, runs in both.groupby("method", sort=False)
    ]
    ours = short[short["method"] == "`power_change`"]
    return f"""## A rhythm that falls

A rhythm of 15 to 25 Hz and 20 nA m falls to half its amplitude, which is −6 dB, in 60 trials. The estimate is the voxel with the largest change of either sign, on a
grid of 7 mm. With the simulator's usual windows, `power_change` on defaults lies within {NEAR_MM} mm in {percent(ours["mm"] <= NEAR_MM)} of {len(ours)} runs, and within
15 mm in {percent(ours["mm"] <= 15)}. MNE's methods ran on the first {dynamics.PEER_RUNS}.

{table(["Baseline and active window", "Method", *PLACED], rows)}

Both of MNE's routes use one filter for the two windows, with `reg=0.05`, `pick_ori="max-power"` and `reduce_rank=True`. Its LCMV takes band-passed
epochs, and a diagonal whitener for the two sensor types. Its DICS takes the gradiometers, and Fourier spectra, since wavelets do not fit in these trials.
Every method shows less than the true change, because other activity leaks into the filter."""


def others() -> str:
    rows = [
        [
            case,
            *_placed(runs),
            int(runs["warned"].sum()),
            int(((runs["mm"] > 20) & ~runs["warned"]).sum()),
        ]
        for case, runs in dynamics.other_rhythms().groupby("case", sort=False)
    ]
    header = ["Rhythm", *PLACED, "Says that nothing stands out", "Over 20 mm off, unwarned"]
    return f"""## Other rhythms

`power_change` on defaults, with the usual windows. Doubling is +6 dB.

{table(header, rows)}"""


def false_alarms() -> str:
    least = dynamics.unchanged_rhythms()
    rows = [
        [name, *(f"{100 * (least[name] <= level).mean():.1f}%" for level in (0.01, 0.05, 0.2))]
        for name in least
    ]
    return f"""## When nothing changes

The same rhythm goes on unchanged, under 102 magnetometers, in two conditions of 35 and 25 trials. The table gives the share of {len(least)} runs in which
any voxel's `p_fwe`, from 199 permutations, reaches each level. At 5%, that share's standard error is {100 * (0.05 * 0.95 / len(least)) ** 0.5:.1f} points.

{table(["Test", "0.01", "0.05", "0.2"], rows)}"""


def sequences() -> str:
    rows = []
    for method, runs in dynamics.sequences().groupby("method", sort=False):
        right = ((runs["mm"] <= 15) & (runs["ms"] <= SOON_MS)).groupby(runs["run"]).all()
        errors = [f"{runs['mm'].median():.1f} mm", f"{runs['ms'].median():.0f} ms"]
        rows.append([OVER_TIME[method], f"{right.sum()} of {len(right)}", *errors])
    return f"""## Two sources 50 ms apart

Two patches of 30 nA m peak at 100 and 150 ms, each 35 ms wide at half its height. At each of those times we take the highest voxel of `scan_over_time`, and then
the time at which that voxel peaks. A run is right if both sources are within 15 mm and {SOON_MS} ms. MNE's filter comes from the single trials, and is applied
to their average.

{table(["Index", "Both right", "Median error", "Median error in time"], rows)}"""


def write() -> None:
    head = """# Validation: time and frequency

`python -m benchmarks dynamics` measures this page, in about a quarter of an hour. The data are [lifelike epochs](validation_lifelike.md) under 306 sensors,
with seeds that played no part in developing [the methods](methods/dynamics.md). They are made in a BEM head, and analysed in a sphere.
[Speed](performance.md) has its own page."""
    text = "\n\n".join([head, falls(), others(), false_alarms(), sequences()])
    write_page("validation_dynamics.md", "dynamics", text)
