"""docs/validation_lifelike.md"""

import numpy as np
import pandas as pd

from benchmarks import lifelike, sizes
from benchmarks.lifelike import NEAR
from benchmarks.pages import percent, table, write_page

SCORES = ["Runs", "Found", "Median error (mm)", "Number right", "Spurious a run"]


def _scores(runs: pd.DataFrame) -> list[object]:
    errors = np.concatenate(runs["errors"].tolist())
    found = errors[errors <= NEAR]
    return [
        len(runs),
        f"{len(found)} of {len(errors)}",
        f"{1000 * np.median(found):.1f}" if len(found) else "–",
        percent(runs["right"]),
        f"{runs['spurious'].mean():.2f}",
    ]


def _coverage(runs: pd.DataFrame) -> tuple[str, str]:
    radii, misses = (np.concatenate(runs[name].tolist()) for name in ("radii", "misses"))
    return percent(misses <= radii), f"{1000 * np.median(radii):.1f}"


def sources() -> str:
    runs, contrasts = lifelike.lifelike_sources(), lifelike.lifelike_contrasts()
    parts = {str(count): runs[count - 1 :: 4] for count in (1, 2, 3, 4)} | {"All": runs}
    rows = [[name, *_scores(part), percent(part["map"] <= NEAR)] for name, part in parts.items()]
    covered, radius = _coverage(runs)
    return f"""## One to four sources

{table(["Sources", *SCORES, "Map"], rows)}

"Map" is the share of runs in which the highest voxel of `mn.scan` lies within 15 mm of a source.
For `mn.contrast` against 60 trials that lack the response, it is {percent(contrasts["map"] <= NEAR)}
of {len(contrasts)} runs. The radius `uncertainty` holds the true place for {covered} of the dipoles that have a
source, and its median is {radius} mm."""


def beside_peers() -> str:
    ours, peers = (
        lifelike.lifelike_sources(),
        lifelike.lifelike_peers() | lifelike.lifelike_sesame(),
    )
    rows = []
    for size in sorted({len(runs) for runs in peers.values()}, reverse=True):
        rows.append(["`find_sources`", *_scores(ours[:size])])
        for name, runs in peers.items():
            if len(runs) == size:
                row = [name, *_scores(runs)]
                rows.append([*row[:4], "told", row[5]] if name in ("LCMV", "RAP-MUSIC") else row)
    scans = lifelike.lifelike_papers_maps()
    sesame = "| SESAME | `sesameeg`, with 100 particles and its own estimate of the noise |\n"
    return f"""## Beside other methods

The comparison uses the first of the datasets above. The other methods get the same sphere and 7 mm grid, the
average from 50 to 300 ms, and the baselines' covariance. They cannot leave the grid, which alone
costs about 3.5 mm.

{table(["Method", *SCORES], rows)}

| Method | Set up as its tutorial is |
| --- | --- |
| LCMV | MNE's, with unit noise gain and 5% regularisation; told to take the highest few peaks |
| RAP-MUSIC | MNE's defaults; told the number |
| irMxNE | MNE's, with dSPM weights and SURE. Two changes help it: the average's noise covariance, \
and penalties down to 15. Voxels within 15 mm are merged. |
{sesame * ("SESAME" in peers)}
With the papers' settings, `trials="covariance_first", noise="diagonal"`, the map peaks within 15 mm of a source in
{percent(scans["error"] <= NEAR)} of those {len(scans)} runs. [Times](performance.md) have their own page."""


def noise() -> str:
    silent, single = lifelike.lifelike_noise(), lifelike.lifelike_counts()
    rows = [
        [
            name,
            *(f"{100 * (silent[f'{job} {name}'] > 0).mean():.1f}%" for job in ("count", "fit")),
            percent(single[name] == 1),
        ]
        for name in lifelike.FORMS
    ]
    header = ["Given", "Counted in noise", "Found in noise", "One source is counted as one"]
    return f"""## Noise alone

The table gives the share of {len(silent)} runs without a source in which one is counted or found. At the stated 5%, its
standard error is 1.5 points. The covariance is `mne.compute_covariance(epochs, tmax=0)`. The last
column is from {len(single)} runs with one source.

{table(header, rows)}"""


def variants() -> str:
    rows = [
        [name, *_scores(runs), percent(runs["map"] <= NEAR), _coverage(runs)[0]]
        for name, runs in lifelike.lifelike_variants().items()
    ]
    return f"""## Harder cases

Each case changes one thing about the recordings above, and has one to four sources unless it says otherwise.

{table(["Case", *SCORES, "Map", "Within `uncertainty`"], rows)}"""


def write() -> None:
    intro = """# Validation: the defaults on lifelike data

The data are [lifelike epochs](simulation.md#lifelike-recordings), made in a realistic skull and
analysed with a sphere, with no option given. The seeds were not used to develop the methods.
`python -m benchmarks lifelike` measures all of this again, in about half an hour.

A source is *found* if an estimate that is matched to no other source lies within 15 mm, and the median error counts only the sources that were found.
Any other estimate is *spurious*."""
    sections = [
        intro,
        sources(),
        sizes.section(sizes.lifelike_sizes()),
        noise(),
        variants(),
        beside_peers(),
    ]
    write_page("validation_lifelike.md", "lifelike", "\n\n".join(sections))
