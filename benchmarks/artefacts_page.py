"""docs/validation_artefacts.md

`python -m benchmarks.artefacts_page [PART ...]` measures only those parts, and writes the page
from all that has been measured.
"""

import numpy as np
import pandas as pd

from benchmarks import artefacts, pages, usual_route
from benchmarks.artefacts import ARRAYS, CASES, REAL_NEAR, SUITE
from benchmarks.lifelike import NEAR
from benchmarks.pages import NOT_YET, count_of, percent, table
from benchmarks.parts import with_sections

CONDITIONS = {
    "tone/left": "Tone, left ear",
    "tone/right": "Tone, right ear",
    "tone": "Both tones",
    "flash/left": "Flash, left field",
    "flash/right": "Flash, right field",
}


def _joined(column: pd.Series) -> np.ndarray:
    return np.concatenate(column.tolist())


def _trials(runs: pd.DataFrame) -> str:
    return f"{100 * runs['trials'].sum() / runs['of_trials'].sum():.1f}%"


def with_responses(seed: int) -> str:
    runs, theirs = SUITE.results("ours", seed), SUITE.results("peer", seed)
    if runs.empty:
        return NOT_YET
    runs["peer"] = np.nan
    if not theirs.empty:
        answers = theirs.set_index(["run", "case"])["exact"].astype(float)
        runs["peer"] = answers.reindex(pd.MultiIndex.from_frame(runs[["run", "case"]])).to_numpy()
    groups = {f"`{case}`": runs["case"] == case for case in CASES}
    groups |= {
        f"Every case, {name}": runs["run"].map(artefacts.array_of) == name for name in ARRAYS
    }
    referenced = runs["run"].map(artefacts.has_references)
    groups |= {"Every case, with EOG and ECG": referenced, "Every case, without": ~referenced}
    rows = []
    for name, chosen in (groups | {"**Every case**": runs["run"] >= 0}).items():
        if len(part := runs[chosen]):
            shared = part.dropna(subset="peer")
            shares = [percent(part["exact"]), percent(part["map"] <= NEAR)]
            left_out = [_trials(part), f"{part['sensors'].mean():.1f}"]
            rows.append(
                [
                    name,
                    len(part),
                    *shares,
                    *left_out,
                    count_of(shared["exact"]),
                    count_of(shared["peer"]),
                ]
            )
    header = ["Artefact", "Runs", "Right", "Map", "Trials left out", "Sensors left out"]
    return f"""A run is *right* if `mn.find_sources` gives the true number of sources, each within 15 mm. "Map" is the
share of runs in which the highest voxel of `mn.scan` lies within 15 mm of a source. The same brains get each artefact
in turn, so the rows are not independent. The last two columns count the right runs among those that both methods analysed.

{table([*header, "meg_nb", "MNE's route"], rows)}

MNE's route leaves out flat sensors, and those that `find_bad_channels_lof` names. Where there are EOG and ECG, it removes those
of {usual_route.COMPONENTS} independent components that correlate with them by more than {usual_route.CORRELATION}. It drops
trials that exceed 4000 fT or 4000 fT/cm from peak to peak, or 1.5 times the median trial if that is more. RAP-MUSIC is then told the
number of sources, and gets the same sphere and grid, and the average from 50 to 300 ms. A careful user would also inspect the components, which nobody does here."""


def without_artefacts(seed: int) -> str:
    if (runs := SUITE.results("clean", seed)).empty:
        return NOT_YET
    rows = []
    for case in artefacts.CLEAN:
        if len(part := runs[runs["case"] == case]):
            seen, changes = _joined(part["seen"]), _joined(part["changes"])
            first = np.array([found[0] for found in part["seen"]])
            placed = f" (that one: {count_of(first)})" if "place" in artefacts.CLEAN[case] else ""
            moments = [count_of(changes <= 0.05), f"{100 * changes.max(initial=0):.1f}%"]
            left_out = [_trials(part), f"{part['sensors'].mean():.1f}"]
            lost = int(_joined(part["lost"]).sum())
            rows.append([case, len(part), count_of(seen) + placed, lost, *moments, *left_out])
    header = ["Sources", "Runs", "Found without cleaning", "Lost", "Moments within 5%"]
    return f"""Each recording is analysed on defaults and with `clean=False`. A source is *lost* if only the second finds it
within 15 mm. Peak moments are compared for the sources that both find.

{table([*header, "Largest change", "Trials left out", "Sensors left out"], rows)}"""


def without_responses(seed: int) -> str:
    if (runs := SUITE.results("silent", seed)).empty:
        return NOT_YET
    together, wrong = runs["case"] == "all", runs["count"] > 0
    parts = {"Each alone, in turn": wrong[~together], "All together": wrong[together]}
    rows = [
        [name, f"{count_of(part)} ({percent(part)})"] for name, part in parts.items() if len(part)
    ]
    causes = runs[wrong & ~together]["case"].value_counts()
    named = ", ".join(f"`{case}` ({count})" for case, count in causes.items())
    return f"""`mn.find_sources` is set to find a source in 5% of recordings that hold only noise.

{table(["Artefacts", "Runs with a source"], rows)}

{f"The single artefacts in those runs were {named}." if named else ""}""".strip()


def real_recording(seed: int) -> str:
    if (runs := SUITE.results("real", seed)).empty:
        return NOT_YET
    near = (runs["map"] <= REAL_NEAR) & (runs["error"] <= REAL_NEAR)
    runs["right"] = near & (runs["outside"] == 0) & (runs["low"] == 0)
    rows = []
    for case, name in CONDITIONS.items():
        for run in runs[runs["case"] == case].itertuples():
            band, bem = artefacts.SETTINGS[run.run]
            setting = ["1 to 40 Hz" if band else "none", "BEM" if bem else "sphere"]
            errors = [f"{1000 * at:.0f}" if at < np.inf else "–" for at in (run.map, run.error)]
            counts = [len(run.places), run.outside, run.low]
            rows.append([name, *setting, *errors, *counts, "yes" if run.right else "**no**"])
    header = ["Condition", "Filter", "Head", "Map's peak (mm)", "Nearest source (mm)", "Sources"]
    return f"""These are 24 s of the MNE sample recording, by the contributors of MNE-Python, with about six trials of each
stimulus. It is for getting to know software, not for judging the MEG or MRI system that made it. No bad sensor is marked.

Distances are to dipoles that `mne.fit_dipole` fits to the averages: (14, −59, 75) mm for the left field, (−20, −58, 65) for the right, and the
nearer of (−60, 5, 58) and (50, 14, 65) for a tone. A case is right if both distances are at most 20 mm, and no source lies outside the person's inner
skull, or below z = 15 mm, where the fields of the eyes and the heart are fitted. That holds in {count_of(runs["right"])} cases.

{table([*header, "Outside the skull", "Below 15 mm", "Right"], rows)}"""


def memory(seed: int) -> str:
    if (runs := SUITE.results("memory", seed)).empty:
        return NOT_YET
    run = runs.iloc[0]
    return f"""An hour of noise at 306 sensors and 1000 Hz is cut into {run["trials"]} trials, which hold {run["held"] / 1e9:.2f} GB. A noisy
sensor, jumps and a blink-like field are added. The process peaks at {run["loading"] / 1e9:.2f} GB in `mn.load`, and by the end of `mn.clean`
at {run["cleaning"] / 1e9:.2f} GB, which is {run["cleaning"] / run["loading"]:.2f} times as much. Cleaning takes {run["seconds"]:.0f} s on {pages.machine()}."""


SECTIONS = {
    "Each artefact alone, and all together": with_responses,
    "Clean data": without_artefacts,
    "Artefacts and no response": without_responses,
    "A real raw file": real_recording,
    "Memory": memory,
}


def text(seed: int) -> str:
    intro = f"""# Validation: artefacts

The data are lifelike epochs with [simulated artefacts](simulation.md#artefacts) and one to three sources, from seeds
{seed:,} and up. Half of the runs have Neuromag's 306 sensors and half CTF's 275, and half of each have EOG and ECG.
The analyses are given no option. `python -m benchmarks artefacts` measures all of this again."""
    return with_sections(intro, SECTIONS, seed)


def write() -> None:
    SUITE.write(text)


if __name__ == "__main__":
    SUITE.main(text, __doc__)
