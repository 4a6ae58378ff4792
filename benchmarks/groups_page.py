"""docs/validation_groups.md"""

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from benchmarks import groups, groups_scale
from benchmarks.groups import LEVEL, PEOPLE
from benchmarks.pages import machine, mean_se, table, write_page

ANALYSES = {
    "power_change": "`power_change`, of a rhythm that halves",
    "contrast": "`contrast`, against trials without the response",
    "scan": "`scan`, tested by rank",
}
TESTS = {
    "one": "One-sample, of `power_change`",
    "paired": "Paired, two recordings of each",
    "two": "Two-sample, six against six",
    "ranked": "By rank, of `scan`",
}
CASES = {
    "still": "The head keeps still",
    "own": "It moves, and `load` uses each run's lead field",
    "shared": "It moves, and both runs get the first's lead field",
}


def _of(hits: pd.Series) -> str:
    return f"{hits.sum()} of {len(hits)}"


def _spread(errors: np.ndarray) -> str:
    return f"{np.median(errors):.1f} ({errors.max():.1f})" if len(errors) else "–"


def shared() -> str:
    studies = groups.groups_shared_sources()
    rows = [
        [
            ANALYSES[analysis],
            f"{1000 * smooth:g}",
            _of(part["error"] <= 10),
            _spread(part["error"].dropna().to_numpy()),
            _of(part["p_fwe"] <= LEVEL),
            _of(part["p_cluster"] <= LEVEL),
            f"{part['far'].mean():.1f}",
        ]
        for (analysis, smooth), part in studies.groupby(["analysis", "smooth"], sort=False)
    ]
    header = ["Map", "Smoothing (mm)", "Found within 10 mm", "Median (worst) error, mm"]
    header += ["Passes by voxel", "Passes by cluster", "Far peaks a study"]
    return f"""## A shared source

Each study has {PEOPLE} people with 306 sensors and 60 trials a condition. They share one source, which misses its place by {1000 * groups.SCATTER:g} mm along each
axis (standard deviation), and each has another of the same strength anywhere. The five places are {", ".join(groups.PLACES).lower()}.
Everything else is on its defaults. The error is the distance from the first peak that `group_test` lists to the mean of the people's true MNI places.
A study that lists no peak counts as not found.

{table(header, rows)}

"Far peaks" are listed peaks more than 30 mm from the source. The sources are focal, and their places differ between people. So t is modest even if every
person's map is clear, and a study may find nothing. Smoothing moves the peak, and does not reliably lower p."""


def _rate(p: pd.Series) -> str:
    hits = int((p <= LEVEL).sum())
    low, high = binomtest(hits, len(p)).proportion_ci()
    return f"{100 * hits / len(p):.1f}% ({100 * low:.1f} to {100 * high:.1f})"


def false_alarms() -> str:
    tests = groups.groups_null_tests()
    rows = [
        [title, len(part := tests[tests["test"] == name]), _rate(part.p_fwe), _rate(part.p_cluster)]
        for name, title in TESTS.items()
    ]
    return f"""## Family-wise errors

Here nobody has a response. The table gives the share of studies of {PEOPLE} in which anything passes a corrected p of {LEVEL}, with its 95% interval.
The studies' people are drawn from {groups.NULL_HEADS} heads, and no two in a row of the table share a recording. To make so many affordable, a recording has 102 sensors and
{groups.NULL_TRIALS} trials, the grids have {1000 * groups.NULL_SPACING:g} mm, and a test has {groups.NULL_PERMUTATIONS} permutations.

{table(["Test", "Studies", "By the maximum statistic", "By clusters"], rows)}

The one-sample test needs maps that are zero on average without a change. [That average is measured](validation_dynamics.md#when-nothing-changes) in recordings like these.

The test by rank has no exact error rate. It asks whether a place is high in everyone's map, which ongoing activity can also bring about. Its criterion, the top 5%, was chosen on
other simulated people, among whom the top quarter gave false alarms in over half of the studies."""


def movement() -> str:
    runs, rows = groups.movers(), []
    errors = {case: np.concatenate(runs["errors"][runs["case"] == case].tolist()) for case in CASES}
    for case, title in CASES.items():
        part = runs[runs["case"] == case]
        right = _of(part["count"] == part["errors"].map(len))
        rows.append([title, _spread(errors[case]), right, _spread(part["map"].to_numpy())])
    header = [
        "",
        "`find_sources`: median (worst) error, mm",
        "Number right",
        "Peak of `scan`: median (worst) error, mm",
    ]
    loss = errors["own"] - errors["still"]
    return f"""## A head that moves between runs

{groups.MOVERS} people with two evoked sources each give two runs of 30 trials, as MNE epochs. Between the runs the head moves {1000 * groups.MOVE:g} mm, in any direction
that the helmet allows. The three rows have the same sources and the same noise.

{table(header, rows)}

Source by source, the movement adds {mean_se(loss[np.isfinite(loss)], 2)} mm to the error (mean and standard error)."""


def growth() -> str:
    sizes = groups_scale.groups_growth()
    rows = [
        [
            count,
            f"{one['seconds']:.0f}",
            f"{one['resume']:.1f}",
            *(f"{one[name] / 1e6:.0f}" for name in ("parent", "worker", "maps")),
            f"{one['test']:.1f}",
            f"{one['test_bytes'] / 1e6:.0f}",
        ]
        for count, one in sizes.items()
    ]
    header = ["People", "Run (s)", "Run again (s)", "Main process (MB)", "A worker (MB)"]
    header += ["The maps (MB)", "`group_test` (s)", "`group_test` (MB)"]
    counts = list(sizes)
    slopes = np.diff([one["seconds"] for one in sizes.values()]) / np.diff(counts)
    return f"""## From {counts[0]} to {counts[-1]} people

`meg-nb run` makes a beta-band `power_change` from a FIF file of each person, with 102 sensors and {groups_scale.TRIALS} trials, on the default grids
({sizes[counts[0]]["voxels"]:,} shared voxels). It starts in a new process with empty caches. "Run again" finds all results there, and only joins them.
The processes' memory is their peak resident size; that of `group_test` is what it allocates.

{table(header, rows)}

Each further person takes {slopes[0]:.2f} s between {counts[0]} and {counts[1]} people, and {slopes[1]:.2f} s between {counts[1]} and {counts[2]}."""


def write() -> None:
    parts = "\n\n".join(part() for part in (shared, false_alarms, movement, growth))
    text = f"""# Validation: groups

The people here are [simulated](simulation.md#people), each with a head of their own size and position. The analysis knows only a digitised head
shape, as it would without an MRI. Every head is a stretched copy of the template, so the [error of fitting it to a real head](figures.md#how-far-to-trust-a-name) is missing, and real people will agree less well. No real group has been analysed.
`python -m benchmarks groups` measures this page in about a quarter of an hour; it ran on {machine()}.

{parts}"""
    write_page("validation_groups.md", "groups", text)
