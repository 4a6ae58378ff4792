"""docs/validation_ideal.md"""

import numpy as np
import pandas as pd

from benchmarks import ideal, phantom, planted
from benchmarks.pages import mean_se, percent, table, write_page
from meg_nb.counting.count import METHODS
from meg_nb.schema import positions


def count() -> str:
    rows = [
        [design, noise, "1 to 6" if on else "0", *(percent(np.equal(e, 0)) for e in row.values())]
        for (design, noise, on), row in ideal.default_count().items()
    ]
    bare, seen = ideal.without_baseline(), ideal.sensitivity()
    bare_rows = [
        [noise, *(percent(np.equal(bare[noise, active], 0)) for active in (False, True))]
        for noise in ideal.NOISES
    ]
    return f"""## The count

The table gives the share of {ideal.RUNS} runs with the right count, under 64 radial magnetometers: in noise alone, and with
one to six uncorrelated, steady rhythms, each with an SNR of 1. "One average" has 200 baseline and
300 active samples; a trial of the "30 trials" has 50 and 100. The lowpass is at 40 Hz. No method is
given the noise covariance. A share near 95% has a standard error of 3 points.

{table(["Design", "Noise", "Sources", *(METHODS[name] for name in ideal.METHODS)], rows)}

The next table is for 2 s of continuous record with no baseline. The correlated noise comes with its
`noise_cov`; without one, nothing tells it from sources.

{table(["Noise", "No sources", "1 to 6 sources"], bare_rows)}

`weakest_snr` predicts how strong a source must be to be counted. One rhythm at {", ".join(f"{factor:g}" for factor in seen)} times the `weakest_snr` that noise alone
reports is counted in {", ".join(map(percent, seen.values()))} of runs."""


def finding() -> str:
    cases = [pd.DataFrame(runs) for runs in ideal.finding()]
    rows = [
        [
            *design[:2],
            len(runs),
            percent(runs["count"] == design[0]),
            *(mean_se(runs[name].dropna()) for name in ("ours", "rap")),
        ]
        for design, runs in zip(ideal.FINDING, cases, strict=True)
    ]
    both = pd.concat(cases).dropna()
    header = ["Sources", "Shared variance", "Runs", "Number right", "`find_sources`"]
    return f"""## The fit

The sources are random tangential rhythms of equal moment, between the points of a 10 mm grid.
They are at least 4 cm from each other and from the centre of the head.
They lie under the sample recording's sensors, in noise from its covariance, which both methods are
given. Together they have an SNR of 0.1 in 400 samples. Errors are mean distances in millimetres from
each source to the nearest estimate, with standard errors, so a missed source counts against
`find_sources`. RAP-MUSIC is told the number but cannot leave the grid; it ran on the first
{ideal.RUNS_OF_MUSIC} runs of each row.

{table([*header, "RAP-MUSIC"], rows)}

On these averages `find_sources` takes
{(both["seconds"] / both["rap seconds"]).median():.1f} times as long as RAP-MUSIC on this coarse grid, since it also tests each dipole against the noise."""


def close_sources() -> str:
    rows = []
    for name, runs in phantom.phantoms().items():
        total = runs.sum()
        rows.append([name, *total[["true", "near", "told", "dipoles", "held", "late"]]])
    header = ["Sources", "In all runs", "Found", "Found if told the number", "Dipoles"]
    return f"""## Close sources that overlap in time

These recordings are made to be like a phantom's; no real phantom was measured. Point sources of 100 nAm lie 25 to 40 mm from their nearest
neighbour. Each gives two cycles of 20 Hz, 7 ms after the last. The noise is real, from an empty room and from a person in turn, and as large as
in an average of {phantom.TRIALS} trials. There is one average, with 100 ms of baseline. The sphere is 2 mm out of place, and the sensors' gains are 1% off.
For the edge, the average is low-passed at 40 Hz after it was cut. Each row sums {phantom.RUNS} runs, and a source is found if a dipole lies within 10 mm.

{table([*header, "With a source within `uncertainty`", "Peaking in the last 25 ms"], rows)}"""


def detectable() -> str:
    rows = [
        [name, f"{1e9 * np.median(row['median']):.0f}", percent(row["found"])]
        for name, row in planted.planted().items()
    ]
    return f"""## What could have been missed

A source of just the [`detectable`](methods/find_sources.md#what-could-have-been-missed) moment is added to noise, at a random voxel among the
three quarters that the sensors see best. It should be found in 80% of runs. Each row has {planted.PLANTS} runs in each of {planted.RECORDINGS} recordings, so its standard error is at least
{100 * (0.16 / planted.RECORDINGS / planted.PLANTS) ** 0.5:.0f} points. The real noise is the sample recording's raw file, cut at random times.

{table(["Noise", "Median `detectable` (nAm)", "Found"], rows)}"""


def _places(places: np.ndarray) -> str:
    rounded = (1000 * np.atleast_2d(places)).round().astype(int)
    return "; ".join("({}, {}, {})".format(*place) for place in rounded) or "none"


def real() -> str:
    found, counts, places, room = ideal.real_counts(), [], [], []
    for name, row in found["responses"].items():
        counts.append([name, *row["halves"].values(), row["response"], row["whole"]])
        for given, peak, sources in zip(("yes", "no"), row["peaks"], row["sources"], strict=True):
            places.append([name, given, _places(peak), _places(positions(sources))])
    for (method, band), one in found["room"].items():
        peaks = one["peak_frequency"].values[: int(one["n_spiked"])]
        hum = "yes" if (np.abs(peaks - 60) < 1).any() else "no"
        room.append(
            [METHODS[method], "below 50 Hz" if band else "none", int(one["n_sources"]), hum]
        )
    return f"""## Real recordings

These results are for the MNE sample recording, by the contributors of MNE-Python, which is for getting to know software
and not for judging the system that made it. Each condition averages only 3 to 6 trials. The first
six counts are for the second half of the baseline against the first, where the right answer is 0.
The next two are the calibrated counts of the response.

{table(["Condition", *METHODS.values(), "50–250 ms", "0–500 ms"], counts)}

The next table gives the default map's peak and the found sources, strongest first, for 0 to 500 ms in the person's BEM.
Places are in millimetres in the head frame, where negative x is the left hemisphere. `mne.fit_dipole` puts Right Auditory at
(-60, 5, 58), Left visual at (14, -59, 75) and Right visual at (-20, -58, 65). A tone reaches both
hemispheres. The truth of the further dipoles is not known, and they change with the window; low frontal ones may be the eyes.

{table(["Condition", "`noise_cov`", "`scan`", "`find_sources`"], places)}

The last table is for the magnetometers of an empty-room record from MNE-Python's test data, with no baseline. An empty
room holds real outside sources, so 0 is not expected.

{table(["Method", "Filter", "Count", "A 60 Hz component among them"], room)}"""


def write() -> None:
    intro = """# Validation: exact head models, and real recordings

These simulations are analysed with the head model that made them, so they show what the count and
the fit can do at best; the [lifelike ones](validation_lifelike.md) are nearer to practice.
`python -m benchmarks ideal` measures all of this again, in about half an hour."""
    parts = [intro, count(), finding(), close_sources(), detectable(), real()]
    write_page("validation_ideal.md", "ideal", "\n\n".join(parts))
