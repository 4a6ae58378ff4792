"""docs/validation_dynamics.md"""

import pandas as pd

from benchmarks import dynamics
from benchmarks.pages import mean_se, table, write_page

NEAR_MM, SOON_MS = 10, 12
METHODS = {"ours": "`power_change`"} | {name: name for name in dynamics.PEERS}
OVER_TIME = {
    "lcmv": "LCMV",
    "sam": "SAM",
    "tab": "TAB",
    "dspm": "dSPM",
    "sloreta": "sLORETA",
    "mne": "MNE's LCMV",
}


def _cases() -> list[tuple[str, pd.DataFrame]]:
    second = dynamics.second_simulators_rhythms()
    second["case"] = "Second simulator: " + second["case"]
    runs = pd.concat([dynamics.falling_rhythms(), dynamics.weak_and_strong_rhythms(), second])
    return [(str(case), part) for case, part in runs.groupby("case", sort=False)]


def places() -> str:
    rows, cases = [], _cases()
    for case, runs in [*cases, ("All", pd.concat(runs for _, runs in cases))]:
        misses = [runs[f"{name} mm"] for name in METHODS]
        placed = [f"{(mm <= NEAR_MM).sum()} ({mm.median():.1f} mm)" for mm in misses]
        unwarned = ((runs["ours mm"] > 20) & ~runs["warned"]).sum()
        rows.append([case, *placed, runs["warned"].sum(), unwarned])
    header = [
        "Rhythm",
        *METHODS.values(),
        "Says that nothing stands out",
        "Over 20 mm off, unwarned",
    ]
    return f"""## Where a rhythm changes

A rhythm of 15 to 25 Hz halves or doubles its amplitude, in 60 trials with a baseline of 0.2 s and an active window of 0.4 s. The estimate is the voxel with the largest change of either sign, on a
grid of 7 mm. The table gives how many of {dynamics.RUNS} runs lie within {NEAR_MM} mm, and the median error. A difference of one or two runs is within chance. The last two columns are of `power_change`, on defaults.

{table(header, rows)}

The second simulator shares no code, anatomy or noise with the first. MNE computes a dipole's field in the skull of its sample recording, and adds noise with that recording's covariance and an autoregressive
spectrum. Both windows last 0.5 s, and the analysis has a sphere fitted to the head shape. That recording is by MNE-Python's contributors, and is not for judging the MEG or MRI system that made it.

Both of MNE's routes use one filter for the two windows, with `reg=0.05`, `pick_ori="max-power"` and `reduce_rank=True`. Its LCMV takes band-passed
epochs, and a diagonal whitener for the two sensor types. Its DICS takes the gradiometers, and Fourier spectra, since wavelets do not fit in these trials.
With windows of unequal length, as in most rows here, its whole map lies too low. That deepens a fall, and hides a rise.
To save time, they get only every tenth voxel beyond {1000 * dynamics.NEAR:.0f} mm from the source, which spares them some false peaks."""


def sizes() -> str:
    rows = []
    for case, runs in _cases():
        errors = (runs["change_db"] - runs["true"]).dropna()
        read = ["true", "change_db", *(f"{name} db" for name in METHODS)]
        true, own, *maps = (f"{runs[name].median():+.1f}" for name in read)
        rows.append([case, true, own, f"{(errors.abs() <= 1).sum()} of {len(errors)}", *maps])
    header = ["Rhythm", "Truth", "`change_db`", "Within 1 dB", "`activity`", *dynamics.PEERS]
    return f"""## By how much

These are the medians in dB at the same peaks. The truth is the change of the simulated moment's power between the windows. Halving is −6 dB, but a lifelike rhythm takes 0.1 s
to get there, so its window holds less. `change_db` is given only in the runs where the change stands out.

{table(header, rows)}"""


def false_alarms() -> str:
    least, means = dynamics.unchanged_rhythms(), dynamics.maps_without_a_change()
    rows = [
        [name, *(f"{100 * (least[name] <= level).mean():.1f}%" for level in (0.01, 0.05, 0.2))]
        for name in least
    ]
    return f"""## When nothing changes

The same rhythm goes on unchanged, under 102 magnetometers, in two conditions of 35 and 25 trials. The table gives the share of {len(least)} runs in which
any voxel's `p_fwe`, from 199 permutations, reaches each level. At 5%, that share's standard error is {100 * (0.05 * 0.95 / len(least)) ** 0.5:.1f} points.

{table(["Test", "0.01", "0.05", "0.2"], rows)}

Without any rhythm, the mean of `activity` over the brain is {mean_se(means["map"], 3)} dB, with its standard error in brackets. That of the plain ratio of the two powers is {mean_se(means["plain"], 3)} dB.
These are {len(means):,} uncleaned recordings of only {dynamics.BIAS_TRIALS} trials, whose baseline is half as long as the active window."""


def sequences() -> str:
    rows = []
    for method, runs in dynamics.sequences().groupby("method", sort=False):
        right = ((runs["mm"] <= 15) & (runs["ms"] <= SOON_MS)).groupby(runs["run"]).all()
        errors = [f"{runs['mm'].median():.1f} mm", f"{runs['ms'].median():.0f} ms"]
        rows.append([OVER_TIME[method], f"{right.sum()} of {len(right)}", *errors])
    return f"""## Two sources 50 ms apart

Two patches of 30 nAm peak at 100 and 150 ms, each 35 ms wide at half its height. At each of those times we take the highest voxel of `scan_over_time`, and then
the time at which that voxel peaks. A run is right if both sources are within 15 mm and {SOON_MS} ms. MNE's filter comes from the single trials, and is applied
to their average.

{table(["Index", "Both right", "Median error", "Median error in time"], rows)}"""


def write() -> None:
    head = """# Validation: time and frequency

`python -m benchmarks dynamics` measures this page, in about a quarter of an hour. The data are [lifelike epochs](validation_lifelike.md) under 306 sensors,
with seeds that played no part in developing [the methods](methods/dynamics.md). They are made in a BEM head, and analysed in a sphere.
[Speed](performance.md) has its own page."""
    text = "\n\n".join([head, places(), sizes(), false_alarms(), sequences()])
    write_page("validation_dynamics.md", "dynamics", text)
