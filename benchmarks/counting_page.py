"""docs/validation_counting.md"""

import numpy as np

from benchmarks import counting
from benchmarks.pages import percent, table, verdict, write_page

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

A spike is an eigenvalue of the covariance that stands above those of the noise. Here there are
spikes of 20, 17, 10 and 7 among 300 sensors, with 6,000 samples. The method of
[spiked population eigenvalues](methods/counting.md) (SPE) estimates them. It groups eigenvalues
within a radius ε, which it learns from random draws.

{table(["Draws for ε", "Runs", "Four spikes, all within 10%", "Mean estimates"], rows)}

The other runs find five groups of eigenvalues or more, because no single radius ε separates
exactly the four spikes.

## The paper's Table 3

Four dipoles lie under 128 sensors, with {counting.RUNS} runs for each SNR. Our rows give the
commonest count, with its share of the runs. PCA is not whitened; AIC, MDL and Malinowski are
whitened by the Fourier estimate of the noise.

{table(header, third)}

- SPE finds 4 down to SNR 0.01, in 90% of runs: {finds_four(1, 0.1, 0.01)}. At 0.01 it is the
  commonest count, but the weakest spike is often nearer to the noise than Algorithm 3's gap allows:
  all four are above the gap in {all_four} of runs for the three estimators. Less often, two
  spikes are too close to count as *distinct*. We chose
  [the dipoles' places](simulation.md#the-papers-scenarios) so that their strengths differ.
- SPE finds 4 at SNR 0.001 and below: {finds_four(0.001, 0.0001)}. There the spikes are at or below
  the detection limit √(n/J), so the paper's own assumption A3 does not hold. A count of 0 says so in its `note`.
- AIC and MDL do not give the paper's counts of 120 or more. We compute them with the arithmetic mean in the denominator,
  as Wax and Kailath define them."""


def write() -> None:
    intro = """# Validation: the counting paper

`python -m benchmarks counting` repeats the experiments of Yao et al. The default count is measured
on [lifelike data](validation_lifelike.md) and [with an exact head model](validation_ideal.md)."""
    write_page("validation_counting.md", "counting", f"{intro}\n\n{paper()}")
