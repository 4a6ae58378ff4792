"""docs/validation_counting.md"""

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks import counting
from benchmarks.pages import mean_se, met, percent, table, verdict, write_page
from meg_nb.counting.count import METHODS
from meg_nb.schema import positions

SPIKES = np.array([20, 17, 10, 7])
# Yao et al., Table 3: PCA at 90%, AIC, MDL and Malinowski. SPE is 4 throughout.
PRINTED = {
    1: ["21", "120–127", "120–127", "3–19"],
    0.1: ["69", "122–127", "120–127", "1–11"],
    0.01: ["76", "121–127", "120–127", "1–11"],
    0.001: ["78", "120–127", "120–127", "1–10"],
    0.0001: ["78", "121–127", "121–127", "1–13"],
}
ESTIMATORS = ("fourier", "residual", "threshold")


def _usual(counts: list[int]) -> str:
    most = np.bincount(counts).argmax()
    return f"{most} ({percent(np.equal(counts, most))})"


def paper() -> str:
    rows = []
    for name, runs in counting.demonstration().items():
        four = [run for run in runs if len(run) == 4]
        close = [len(run) == 4 and (np.abs(run / SPIKES - 1) <= 0.1).all() for run in runs]
        rows.append(
            [name, len(runs), percent(close), ", ".join(map("{:.1f}".format, np.mean(four, 0)))]
        )
    counts, third = counting.table_three(), []
    for snr, row in counts.items():
        third.append([f"{snr:g}", "paper", *PRINTED[snr], 4, 4, 4])
        names = ("pca", "aic", "mdl", "malinowski", *ESTIMATORS)
        third.append(["", "ours", *(_usual(row[name]) for name in names)])

    def finds_four(*snrs: float) -> str:
        return verdict(
            [np.mean(np.equal(counts[s][n], 4)) >= 0.9 for s in snrs for n in ESTIMATORS]
        )

    all_four = ", ".join(percent(np.equal(counts[0.01][f"{n} M"], 4)) for n in ESTIMATORS)
    header = ["SNR", "", "PCA", "AIC", "MDL", "Malinowski", *(f"SPE, {n}" for n in ESTIMATORS)]
    return f"""## The paper's demonstration

Spikes of 20, 17, 10 and 7 among 300 sensors, with 6,000 samples.

{table(["Draws for ε", "Runs", "Four spikes, all within 10%", "Mean estimates"], rows)}

The target is 90%. A failed run has a fifth group or more, where no single radius parts all four.

## The paper's Table 3

Four dipoles under 128 sensors, {counting.RUNS} runs a row. Ours is the commonest count, with its
share of the runs. PCA is unwhitened; AIC, MDL and Malinowski follow Fourier whitening.

{table(header, third)}

- SPE finds 4 down to SNR 0.01, in 90% of runs: {finds_four(1, 0.1, 0.01)}. At 0.01 it is the
  commonest count, but the weakest spike is often nearer the bulk than Algorithm 3's gap: all four
  are above it in {all_four} of runs for the three estimators. Less often, two
  spikes are too close to count as *distinct*. We chose
  [the dipoles' places](simulation.md#the-papers-scenarios) so that their strengths differ.
- SPE finds 4 at SNR 0.001 and below: {finds_four(0.001, 0.0001)}. There the spikes are at or below
  the detection limit √(n/J), the paper's own assumption A3. A count of 0 says so in its `note`.
- AIC and MDL do not give 120 or more. We compute them with the arithmetic mean in the denominator,
  as Wax and Kailath define them."""


def default() -> str:
    runs = counting.default_count()
    rows = [
        [
            design,
            noise,
            "1 to 6" if active else "0",
            *(percent(np.equal(e, 0)) for e in row.values()),
        ]
        for (design, noise, active), row in runs.items()
    ]
    worst = min(np.mean(np.equal(row["auto"], 0)) for row in runs.values())
    bare = counting.without_baseline()
    bare_rows = [
        [noise, *(percent(np.equal(bare[noise, active], 0)) for active in (False, True))]
        for noise in counting.NOISES
    ]
    seen = counting.sensitivity()
    return f"""## The default count

The share of runs with the right count, under 64 radial magnetometers: 200 runs of noise alone and
120 with one to six uncorrelated sources, each with an SNR of 1. "One average" has 200 baseline and
300 active samples; a trial of the "30 trials" has 50 and 100. The lowpass is at 40 Hz. No method is
given the noise covariance. The least share for the calibrated count is {worst:.0%} (target 90%,
{met(worst >= 0.9)}); at its 5% false-alarm rate, about 95% is expected.

{table(["Design", "Noise", "Sources", *METHODS.values()], rows)}

On 2 s of continuous record with no baseline, {counting.RUNS} runs a cell. The correlated noise
comes with its `noise_cov`; without one, nothing tells it from sources.

{table(["Noise", "No sources", "1 to 6 sources"], bare_rows)}

One source at {", ".join(f"{factor:g}" for factor in seen)} times the `weakest_snr` that noise alone
reports is counted in {", ".join(map(percent, seen.values()))} of runs."""


def _places(sources: xr.Dataset) -> str:
    places = (1000 * positions(sources)).round().astype(int)
    return "; ".join("({}, {}, {})".format(*place) for place in places) or "none"


def real() -> str:
    found, rows, dipoles, room = counting.real_counts(), [], [], []
    for name, row in found["responses"].items():
        rows.append([name, *row["halves"].values(), row["response"], row["whole"]])
        dipoles.append([name, *map(_places, row["sources"])])
    for (method, band), count in found["room"].items():
        peaks = count["peak_frequency"].values[: int(count["n_spiked"])]
        hum = "yes" if (np.abs(peaks - 60) < 1).any() else "no"
        room.append(
            [METHODS[method], "below 50 Hz" if band else "none", int(count["n_sources"]), hum]
        )
    header = ["Condition", *METHODS.values(), "50–250 ms", "0–500 ms"]
    return f"""## Real recordings

The MNE sample recording, by the contributors of MNE-Python, which is for getting to know software
and not for judging the system that made it. Each condition averages only 3 to 6 trials. The first
six counts are for the second half of the baseline against the first, where the right answer is 0.
The next two are the calibrated counts of the response; over the whole 500 ms it is near the
threshold, and another seed can give 0.

{table(header, rows)}

What `find_sources` returns with the person's BEM, strongest first, in head millimetres; negative x
is the left hemisphere. It finds both hemispheres in the auditory responses. The weaker dipoles
change with the window, and should not be trusted.

{table(["Condition", "50–250 ms", "50–150 ms"], dipoles)}

The magnetometers of an empty-room record from MNE-Python's test data, with no baseline. An empty
room holds real outside sources, so 0 is not expected.

{table(["Method", "Filter", "Count", "A 60 Hz component among them"], room)}"""


def finding() -> str:
    *cases, silent = map(pd.DataFrame, counting.finding())
    rows = [
        [
            *design,
            percent(runs["count"] == design[0]),
            *(mean_se(runs[name].dropna()) for name in ("ours", "grid", "rap", "trap")),
        ]
        for design, runs in zip(counting.FINDING, cases, strict=False)
    ]
    on_target = [
        runs["ours"].mean() <= 5 and (runs["count"] == design[0]).mean() >= 0.9
        for design, runs in zip(counting.FINDING, cases, strict=False)
    ]
    music = pd.concat([runs[: counting.RUNS_OF_MUSIC] for runs in cases])
    failed = music[["rap", "trap"]].isna().sum().sum()
    header = ["Sources", "Shared variance", "SNR", "Count right", "`find_sources`"]
    header += ["Held to the grid, told", "RAP-MUSIC, told", "TRAP-MUSIC, told"]
    return f"""## Finding correlated sources

Random tangential sources, 4 cm or more apart and from the centre, off a 10 mm grid, under the
sample recording's sensors in noise from its covariance, which every method is given. There are 400
active samples and {counting.RUNS} runs a row. Errors are mean distances in millimetres from each
source to the nearest estimate, so a missed source counts against `find_sources`, which is not told
the count. MNE's methods are, but cannot leave the grid; the middle column puts ours on the same
terms, in {counting.RUNS_ON_THE_GRID} runs. MNE's figures are from the first
{counting.RUNS_OF_MUSIC} runs, without the calls in which it raised an error ({failed}).

{table(header, rows)}

The targets, 5 mm and 90%, are met in {sum(on_target)} of {len(cases)} rows. Uncorrelated sources
are the hard case. The SNR is that of all together, and their moments are equal,
so a deep one can lie under the detection limit. It is then missed, where a method that is told the
count still places it.

On noise alone it returns no source in {percent(silent["count"] == 0)} of runs."""


def write() -> None:
    intro = """# Validation: counting and finding sources

`python -m benchmarks counting` measures all of this again, in about two hours. Standard errors are
in brackets; that of a share near 95% is about 2 points."""
    sections = [intro, paper(), default(), real(), finding()]
    write_page("validation_counting.md", "counting", "\n\n".join(sections))
