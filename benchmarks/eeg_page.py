"""docs/validation_eeg.md

`python -m benchmarks.eeg_page [PART ...]` measures only those parts, and writes the page from all
that has been measured.
"""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import eeg
from benchmarks.eeg import COUNTS, SUITE, nearest
from benchmarks.lifelike import NEAR
from benchmarks.pages import NOT_YET, count_of, percent, table
from benchmarks.parts import with_sections

HEADER = ["Within 15 mm", "Median error (mm)", "Number right", "Covered", "Median radius (mm)"]
TOGETHER = {
    "tangential meg": "Tangential currents, MEG alone",
    "tangential eeg": "… EEG alone",
    "tangential both": "… both",
    "conducting both": "… both, with a skull at 1/10",
    "insulating both": "… both, with a skull at 1/160",
    "radial meg": "Radial currents, MEG alone",
    "radial eeg": "… EEG alone",
    "radial both": "… both",
}


def _share(hits: np.ndarray) -> str:
    return f"{count_of(hits)} ({percent(hits)})" if len(hits) else "–"


def _joined(runs: pd.DataFrame, name: str) -> np.ndarray:
    return np.concatenate([np.empty(0), *runs[name].dropna()]) if name in runs else np.empty(0)


def _median(metres: np.ndarray) -> str:
    middle = np.median(metres) if len(metres) else np.inf
    return f"{1000 * middle:.1f}" if np.isfinite(middle) else "–"


def _scores(runs: pd.DataFrame) -> list[str]:
    errors, radii, misses = (_joined(runs, name) for name in ("errors", "radii", "misses"))
    right = _share(runs["right"]) if len(radii) else "–"
    return [_share(errors <= NEAR), _median(errors), right, _share(misses <= radii), _median(radii)]


def _named(runs: pd.DataFrame, start: str) -> pd.DataFrame:
    return runs[runs["case"].str.startswith(start)]


def sources(seed: int) -> str:
    if (runs := SUITE.results("sources", seed)).empty:
        return NOT_YET
    names = {f"ours {count}": f"{count} source{'s' * (count > 1)}" for count in COUNTS}
    names |= {"ours": "**All**", "peer": "RAP-MUSIC, told the number"}
    rows = [
        [name, *_scores(part)] for case, name in names.items() if len(part := _named(runs, case))
    ]
    return f"""Each of {runs["run"].nunique()} heads gives a recording with one, two and three sources, whose currents run in any direction.
MNE-Python's `rap_music` gets the same trials, the baseline's covariance, its layered sphere fitted to the electrodes, a 7 mm grid, and only 50 to 300 ms, where the responses are.

{table(["Case", *HEADER], rows)}"""


def variants(seed: int) -> str:
    if (runs := SUITE.results("variants", seed)).empty:
        return NOT_YET
    names = eeg.IN_A_SPHERE, *eeg.VARIANTS
    rows = [[name, *_scores(part)] for name in names if len(part := _named(runs, name))]
    if len(usual := SUITE.results("sources", seed)):
        same = _named(usual[usual["run"].isin(runs["run"])], "ours")
        rows.insert(0, ["60 electrodes, as above", *_scores(same)])
    return f"""These are the first {runs["run"].nunique()} of those heads, with the same sources. They are distorted copies of the template, which favours it over the sphere.
Electrodes that are known only by name get their standard places
on the template, so that row's errors are in MNI space. The rows with [artefacts](simulation.md#artefacts) also have EOG and ECG. The last has them all at once, with muscle, jumps and a stimulator.

{table(["Case", *HEADER], rows)}"""


def noise(seed: int) -> str:
    if (runs := SUITE.results("noise", seed)).empty:
        return NOT_YET
    alarms = runs["count"] > 0
    low, high = stats.binomtest(int(alarms.sum()), len(alarms)).proportion_ci()
    return f"""With ongoing activity and no response, a source is found in {_share(alarms)} recordings from {runs["run"].nunique()} heads. The 95% interval is
{100 * low:.1f} to {100 * high:.1f}%."""


def _nearer(runs: pd.DataFrame, currents: str) -> str:
    paired = runs.pivot_table("errors", "run", "case", "first")
    paired = paired.reindex(columns=[f"{currents} meg", f"{currents} both"]).dropna()
    meg, both = (_joined(paired, case) for case in paired)
    return count_of(both < meg)


def together(seed: int) -> str:
    if (runs := SUITE.results("together", seed)).empty:
        return NOT_YET
    rows = [
        [name, *_scores(part)] for case, name in TOGETHER.items() if len(part := _named(runs, case))
    ]
    return f"""Each of {runs["run"].nunique()} heads sits in a helmet of 306 sensors with the 60 electrodes, and has one, two or three sources. Tangential currents run within 30° of
the skull, and radial ones within 20° of its normal. Neither head nor patch is symmetric, so MEG still sees a little of a radial source. Two rows give the same
people a skull that conducts far more or far less than any usual value, as a share of the brain's conductivity.

{table(["Case", *HEADER], rows)}

Source by source, both together come nearer than MEG alone for {_nearer(runs, "tangential")} tangential sources, and for {_nearer(runs, "radial")} radial ones."""


def _millimetres(metres: np.ndarray) -> str:
    return ", ".join(f"{1000 * one:.0f}" for one in metres if np.isfinite(one)) or "–"


def sample(seed: int) -> str:
    if (runs := SUITE.results("sample", seed)).empty:
        return NOT_YET
    rows = []
    for run, part in runs.groupby("run"):
        if len(found := part.set_index("case")) <= len(eeg.SENSORS):
            continue
        gaps = {case: nearest(at, found["places"]["meg"]) for case, at in found["places"].items()}
        counts = ", ".join(str(len(found["places"][case])) for case in eeg.SENSORS)
        ours = [_millimetres(gaps["eeg"]), _millimetres(found["uncertainty"]["eeg"])]
        rows.append(
            [eeg.SAMPLE[run], counts, *ours, *(_millimetres(gaps[c]) for c in ("both", "peer"))]
        )
    header = [
        "Average",
        "Sources: MEG, EEG, both",
        "EEG (mm)",
        "Its uncertainty (mm)",
        "Both (mm)",
        "MNE on EEG (mm)",
    ]
    return f"""This is the MNE sample recording, by the contributors of MNE-Python. It is for getting to know software, not for judging the MEG or MRI system that made it.
Its averages hold only 3 to 6 trials. The truth is unknown, so each distance is from a source to the nearest one that MEG alone gives. MNE's is that of one dipole from
`fit_dipole` in its layered sphere, at the EEG's peak between 50 and 250 ms.

{table(header, rows)}"""


def visual(seed: int) -> str:
    if len(runs := SUITE.results("visual", seed)) < 2 * len(eeg.VISUAL_TRIALS):
        return NOT_YET
    runs = runs.set_index("case")
    places, listed = runs["places"], runs["table"]["ours all"]
    listed = listed[["Region", "MNI (mm)", "Within (mm, 95%)", "Peak (ms)", "Activity", "Fit"]]
    listed = listed.assign(
        **{
            "To MNE's (mm)": _millimetres(nearest(places["ours all"], places["peer all"])).split(
                ", "
            )
        }
    )
    rows = [
        [
            name,
            " and ".join(str(len(places[f"{case} {half}"])) for half in ("odd", "even")),
            _millimetres(nearest(places[f"{case} odd"], places[f"{case} even"])),
        ]
        for case, name in (("ours", "`find_sources`"), ("peer", "RAP-MUSIC"))
    ]
    apart = nearest(places["ours odd"], places["ours even"])
    agree = count_of(apart <= np.sqrt(2) * runs["uncertainty"]["ours odd"])
    said = " ".join(runs["said"]["ours all"].splitlines())
    return f"""`test_raw.set`, from MNE-Python's testing data, has 30 electrodes, two EOG channels and 80 visual stimuli, most of them followed by a button press. It is loaded with its
`.locs` file, filtered to 1 to 40 Hz, cut from −200 to 500 ms, and fitted on defaults. Cleaning says: "{said}"

{table(listed.columns, listed.to_numpy())}

The last column is the distance to the nearest dipole of RAP-MUSIC, which is told our number, after MNE's ICA has removed the eyes. The truth is unknown, but the odd and the even trials should agree:

{table(["Method", "Sources in each half", "From each of the odd trials' sources to the nearest of the even (mm)"], rows)}

Of our sources in the odd trials, {agree} have one of the even trials within √2 times their `uncertainty`. That radius supposes a few focal sources, and widespread activity is not that."""


SECTIONS = {
    "60 electrodes": sources,
    "Other caps, heads and artefacts": variants,
    "Noise alone": noise,
    "MEG with EEG": together,
    "A real recording with MEG and EEG": sample,
    "A real recording of 80 trials": visual,
}


def text(seed: int) -> str:
    intro = f"""# Validation: EEG

`mn.find_sources` is measured on defaults, on [lifelike EEG](simulation.md#eeg) of people {seed:,} and up. Each has a three-layer head whose shape and
conductivities the analysis is not given. A recording has 100 trials, and its sources have 30 to 60 nAm, lie within 3 cm of the skull, and are 3.5 cm or more apart.
A true source that is not found counts as beyond 15 mm, also in the median. "Covered" is how often the truth lies within a found source's `uncertainty`, which
should be 95%; "radius" is that uncertainty. `python -m benchmarks eeg` measures all of this again.

The simulated skull is smooth, has no holes, and conducts alike everywhere, and the brain is the template's. Expect larger errors in real heads."""
    return with_sections(intro, SECTIONS, seed)


def write() -> None:
    SUITE.write(text)


if __name__ == "__main__":
    SUITE.main(text, __doc__)
