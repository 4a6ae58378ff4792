"""docs/validation_difference.md

`python -m benchmarks.difference_page [PART ...]` measures only those parts, and writes the page
from all that has been measured.
"""

import pandas as pd
from scipy import stats

from benchmarks import artefacts, difference, groups, pages
from benchmarks.difference import CHANGES, LEVEL, NULLS, PERMUTATIONS, SUITE
from benchmarks.difference_peers import CLUSTER_P
from benchmarks.lifelike import NEAR
from benchmarks.pages import NOT_YET, count_of, percent, table
from benchmarks.parts import with_sections

NAMES = {
    "larger": "Half as large again",
    "twice": "Twice as large",
    "later": "20 ms later",
    "reversed": "Reversed polarity",
    "equal": "Equal numbers",
    "unequal": "Unequal numbers",
    "artefacts": "With every artefact",
}
UNITS = {"amplitude": (1e9, "nAm"), "latency": (1e3, "ms")}


def _share(hits: pd.Series) -> str:
    return f"{count_of(hits)} ({percent(hits)})" if len(hits) else "–"


def _judged(runs: pd.DataFrame) -> pd.DataFrame:
    significant = runs["p"] <= LEVEL
    return runs.assign(significant=significant, right=significant & (runs["error"] <= NEAR))


def differences(seed: int) -> str:
    if (runs := SUITE.results("ours", seed)).empty:
        return NOT_YET
    runs, rows = _judged(runs), []
    for case, change in CHANGES.items():
        if len(part := runs[runs["case"] == case]):
            error = f"{1000 * part['error'][part['significant']].median():.1f}"
            counts = [count_of(part["significant"]), _share(part["right"])]
            trials = "{} and {}".format(*change.trials)
            rows.append([NAMES[case], trials, *counts, error, count_of(part["elsewhere"])])
    header = ["Difference", "Trials", "Significant", "Right", "Median error (mm)", "Also elsewhere"]
    return f"""Three sources respond. Two of 20 to 50 nAm are the same in both conditions, and one of 25 nAm differs. A run is *right* if the
first peak is significant and within 15 mm of that source. "Also elsewhere" counts the runs with a further significant peak beyond 15 mm.
The rows share their {runs["run"].nunique()} recordings and the unchanged trials, so they are not independent.

{table(header, rows)}"""


def beside_mne(seed: int) -> str:
    runs, theirs = SUITE.results("ours", seed), SUITE.results("peer", seed)
    if runs.empty or theirs.empty:
        return NOT_YET
    both, rows = (
        _judged(runs).merge(_judged(theirs), on=["run", "case"], suffixes=("", "_dspm")),
        [],
    )
    both["sensors"] = both["sensor_p"] <= LEVEL
    columns = ("significant", "sensors", "significant_dspm", "right", "right_dspm")
    for case in CHANGES:
        part = both[both["case"] == case]
        rows.append([NAMES[case], *(count_of(part[name]) for name in columns)])
    rows.append(["**All**", *(count_of(both[name]) for name in columns)])
    header = ["Difference", "Significant: meg_nb", "Sensors", "dSPM", "Right: meg_nb", "dSPM"]
    return f"""MNE-Python's `spatio_temporal_cluster_test` gets the first of the same runs. It forms clusters of F at p < {CLUSTER_P}, as in MNE's
tutorials. It is given only 50 to 300 ms, where the responses are, at every third sample; `mn.difference` searches from 0 to 400 ms.

{table(header, rows)}

The test on the sensors gives no place. dSPM has the same sphere and grid
as we do, and the baseline's covariance. Each voxel's trials are taken along the main direction of their common average, to keep the sign. Its place is the greatest F of the
largest cluster."""


def no_difference(seed: int) -> str:
    if (runs := SUITE.results("null", seed)).empty:
        return NOT_YET

    def row(name: str, trials: str, p: pd.Series) -> list[str]:
        low, high = stats.binomtest(int((p <= LEVEL).sum()), len(p)).proportion_ci()
        return [name, trials, _share(p <= LEVEL), f"{100 * low:.1f} to {100 * high:.1f}%"]

    rows = [
        row(NAMES[case], "{} and {}".format(*counts), p)
        for case, counts in NULLS.items()
        if len(p := runs["p"][runs["case"] == case])
    ]
    header = ["Case", "Trials", "Runs with a significant peak", "95% interval"]
    return f"""The same three sources respond in every trial, and the labels are dealt at random. The {len(runs)} runs come from
{runs["run"].nunique()} recordings at 125 Hz. Each recording gives one run to each row, and no trial is used twice.
The test is set to 5%.

{table(header, [*rows, row("**All**", "", runs["p"])])}"""


def intervals(seed: int) -> str:
    if (runs := SUITE.results("ours", seed)).empty:
        return NOT_YET
    said = pd.DataFrame(
        [one | {"case": run.case} for run in runs.itertuples() for one in run.intervals]
    )
    differs = said["source"] == 0
    kinds = {NAMES[case]: differs & (said["case"] == case) for case in CHANGES}
    kinds |= {"**Sources that differ**": differs, "**Sources that do not**": ~differs}
    rows = []
    for name, chosen in kinds.items():
        rows.append([name])
        for measure, (scale, _) in UNITS.items():
            part = said[chosen & (said["of"] == measure)].dropna()
            covered = part["truth"].between(part["low"], part["high"])
            width = scale * (part["high"] - part["low"]).median() / 2
            rows[-1] += [_share(covered), f"±{width:.1f}" if len(part) else "–"]
    header = [
        title
        for measure, (_, unit) in UNITS.items()
        for title in (f"{measure.capitalize()} covered", f"Median interval ({unit})")
    ]
    return f"""These are the 95% intervals of the differences in the runs above, significant or not. The truth is the difference between the
largest peaks of the two conditions' true moments, each averaged over its trials. A source counts if one was fitted within 15 mm of it, which holds for
{(said["of"] == "amplitude").sum()} of {3 * len(runs)}, and its latency counts if both conditions have one.
The intervals also allow for the response's own variation between trials. That is no error against this truth, so it raises the coverage.

{table(["Source", *header], rows)}"""


def studies(seed: int) -> str:
    if (runs := SUITE.results("groups", seed)).empty:
        return NOT_YET
    rows, shared = [], runs["case"].map(difference.STUDIES) != 1
    for name, part in (("Twice as large", runs[shared]), ("None", runs[~shared])):
        tests, near = part[["p_fwe", "p_cluster"]] <= LEVEL, part["error"] <= 1000 * NEAR
        counts = [count_of(tests[p]) for p in tests]
        placed = [count_of(tests.any(axis=1) & near), f"{part['error'].median():.1f}"]
        rows.append([name, *counts, *(["–"] * 2 if name == "None" else placed)])
    header = [
        "Shared difference",
        "`p_fwe` ≤ 0.05",
        "`p_cluster` ≤ 0.05",
        "Right",
        "Median error (mm)",
    ]
    rare, common = ("{} to {}".format(*counts) for counts in (difference.RARE, difference.COMMON))
    return f"""Each of twelve [people](simulation.md#people) has a source of 25 nAm near a common place, and two of their own. They have {rare} trials of one
condition and {common} of the other, at 125 Hz. Their maps go through `mn.to_template` and `mn.group_test` on defaults.
A study is right if its first peak is significant by either correction, and within 15 mm of the mean of the true places. There are {groups.PEOPLE * runs["run"].nunique()} people.
Each dozen has its own place, and takes part in two studies of each row, with new trials every time.

{table(header, rows)}"""


def real_recording(seed: int) -> str:
    if (runs := SUITE.results("real", seed)).empty:
        return NOT_YET
    rows = []
    for run in runs.itertuples():
        band, bem = artefacts.SETTINGS[run.run]
        setting = ["1 to 40 Hz" if band else "none", "BEM" if bem else "sphere"]
        numbers = [f"{1000 * run.error:.0f}", f"{1000 * run.latency:.0f}", f"{run.p:.2g}"]
        rows.append([*setting, "{} and {}".format(*run.trials), run.region, *numbers])
    header = ["Filter", "Head", "Trials", "First peak", "Distance (mm)", "Time (ms)", "p"]
    return f"""Flashes in the left and the right visual field are compared, on defaults, in 24 s of the MNE sample recording, by the contributors of
MNE-Python. It is for getting to know software, not for judging the MEG or MRI system that made it. The distance is to the nearer of the
[dipoles fitted to the two averages](validation_artefacts.md#a-real-raw-file).

{table(header, rows)}

The first row's answer reads: "{runs["answer"][0]}\""""


def speed(seed: int) -> str:
    if len(runs := SUITE.results("speed", seed)) < 2:
        return NOT_YET
    ours, theirs = (runs.set_index("case").loc[case] for case in ("ours", "peer"))
    named = {"`mn.difference`": ours, "MNE's cluster test on dSPM, extrapolated": theirs}
    rows = [[name, f"{run.seconds:.1f}", f"{run.memory / 1e9:.2f}"] for name, run in named.items()]
    few, more = difference.PEER_TIMED
    return f"""Both make 1,000 permutations of 120 trials with 306 sensors, over {ours.voxels:,.0f} voxels and 100 times, on one thread. `mn.difference` is
{theirs.seconds / ours.seconds:.0f} times as fast, with its cleaning and its fit of the sources. MNE's test was timed with {few} and with {more} permutations,
and the line through these was extended to 1,000. Memory is the peak of the whole process. The machine has {pages.machine()}.

{table(["Method", "Seconds", "Memory (GB)"], rows)}"""


SECTIONS = {
    "One source differs": differences,
    "Beside MNE's cluster tests": beside_mne,
    "The intervals": intervals,
    "Nothing differs": no_difference,
    "Twelve people": studies,
    "A real raw file": real_recording,
    "Time and memory": speed,
}


def text(seed: int) -> str:
    intro = f"""# Validation: differences

[`mn.difference`](methods/difference.md) is measured on [lifelike epochs](simulation.md#lifelike-recordings), whose head model and noise it is not
given, from seeds {seed:,} and up. Unless a section says otherwise, there are 102 magnetometers, the grid's step is 10 mm, and each test has {PERMUTATIONS} permutations. Significant means a corrected p of at most
{LEVEL}. `python -m benchmarks difference` measures all of this again."""
    return with_sections(intro, SECTIONS, seed)


def write() -> None:
    SUITE.write(text)


if __name__ == "__main__":
    SUITE.main(text, __doc__)
