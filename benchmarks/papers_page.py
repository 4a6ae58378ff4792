"""docs/validation_beamformers.md. Verdicts are computed, so they follow the measurements."""

import numpy as np
import xarray as xr

from benchmarks import papers
from benchmarks.pages import is_less, mean_se, standard_error, table, verdict, write_page

# Zhang (2015), Table 1, at J = 1000: by SNR and scenario, for each c0.
PRINTED_DISTANCE = {
    (0.01, 1): [(0.46, 0.25), (0.18, 0.16), (1.34, 0.46), (5.66, 0.67), (10.9, 0.77)],
    (0.01, 2): [(1.06, 0.37), (0.66, 0.31), (2.14, 0.53), (4.2, 0.67), (10, 0.88)],
    (0.01, 3): [(1.56, 0.26), (0.96, 0.17), (0.3, 0.11), (2.52, 0.48), (9.78, 0.87)],
    (1, 1): [(0, 0), (0, 0), (0.02, 0.02), (0.04, 0.03), (0.18, 0.18)],
    (1, 2): [(0.02, 0.02), (0, 0), (0, 0), (0, 0), (2, 0.53)],
    (1, 3): [(0, 0), (0.02, 0.02), (0.08, 0.04), (0.08, 0.04), (0.48, 0.2)],
}
PRINTED_SIZE = {
    (0.01, 1): [281, 449, 305, 138, 62],
    (0.01, 2): [261, 509, 406, 361, 143],
    (0.01, 3): [419, 631, 1008, 414, 143],
    (1, 1): [7.14, 7.08, 7, 6.84, 4.58],
    (1, 2): [6.96, 6.98, 6.94, 6.9, 4.58],
    (1, 3): [6.86, 6.8, 6.76, 6.9, 14.1],
}


def bias_table(bias: xr.DataArray, corner: str = "Case") -> str:
    rows = [[row["scenario"].item(), *map(mean_se, row.values)] for row in bias]
    return table([corner, *bias["setting"].values], rows)


def wins(bias: xr.DataArray, ours: str, *others: str) -> list[bool]:
    return [
        all(is_less(row.sel(setting=ours), row.sel(setting=other)) for other in others)
        for row in bias
    ]


def thresholding() -> str:
    bias = 100 * papers.zhang_liu()["bias"]
    exact = bias.max(["setting", "repetition"]) < 1e-6
    low = bias.isel(scenario=["SNR 0.04" in name for name in bias["scenario"].values])
    claims = [
        ["At low SNR, a threshold (c0 = 1) beats none", verdict(wins(low, "c0 = 1", "none"))],
        ["At low SNR, mi beats none, ma and sh", verdict(wins(low, "mi", "none", "ma", "sh"))],
        ["At low SNR, mi beats gma, gmi and adp", verdict(wins(low, "mi", "gma", "gmi", "adp"))],
    ]
    return f"""## Thresholding (Zhang and Liu)

Each case has 30 runs of LCMV with `noise="white"`. The covariance estimators have the paper's names:

| Name | Estimator |
| --- | --- |
| none | The sample covariance |
| ma, mi | The hard threshold, with the c0 that gives the highest (ma) or lowest (mi) peak |
| gma, gmi | The generalized threshold, with c0 chosen in the same two ways |
| adp | The adaptive threshold |
| sh | Ledoit-Wolf shrinkage |

{table(["Claim", "Verdict"], claims)}

{bias_table(bias.isel(scenario=~exact), "Scenario")}

In the other {int(exact.sum())} cases, which include scenarios 3 to 5, every estimator puts the
peak on a source in every run, so none can be better. The gain is in scenario 1, where two
identical sources pull the unthresholded peak off both. There, the rules that choose c0 gain less
than a fixed c0 = 1: they choose by the height of the peak, which says little about whether it is in the right place."""


def autocorrelation() -> str:
    bias = 100 * papers.zhang_su()["bias"]
    noisy = bias.isel(scenario=["1/25" not in name for name in bias["scenario"].values])
    claims, tables = [], []
    for scheme, printed in (("ma", 0.85), ("sh", 0.75), ("none", None)):
        names = [f"{index} {scheme}" for index in papers.INDICES]
        tab, sam = bias.isel(scenario=0).sel(setting=names[:2]).values
        ratio = tab.mean() / sam.mean()
        error = standard_error(tab - ratio * sam) / sam.mean()
        gain = f"{1 - ratio:.0%} less (standard error {100 * error:.0f} points)"
        if printed:
            holds = verdict([1 - ratio + 2 * error >= printed])
            claims.append([f"With {scheme}, {printed:.0%} less bias than SAM", f"{holds}: {gain}"])
        else:
            claims.append(["With no threshold (the paper gives no figure)", gain])
        beats = verdict(wins(noisy, *names))
        claims.append([f"With {scheme}, TAB beats all four others in heavy noise", beats])
        tables.append(bias_table(bias.sel(setting=names), "Setting"))
    for scheme in ("ma", "sh"):
        helps = verdict(wins(noisy, f"tab {scheme}", "tab none"))
        claims.append([f"{scheme} improves TAB over the sample covariance", helps])
    defaults = bias.sel(setting=[f"{index} default" for index in papers.INDICES])
    lags, schemes = 100 * papers.lags()["bias"], 100 * papers.trial_schemes()["bias"]
    steady = [
        not (is_less(a, b) or is_less(b, a))
        for row in lags
        for a, b in [(row.sel(setting="20"), row.sel(setting=n)) for n in ("40", "80")]
    ]
    claims.append(["From 20 lags on, their number does not matter", verdict(steady)])
    first = verdict(wins(schemes, "covariance_first", "average_first"))
    claims.append(["Covariance first beats average first for random phases", first])
    return f"""## TAB (Zhang and Su)

Each case has 30 runs with `noise="white"` and `loading="noise_min"`. TAB is compared with SAM, LCMV,
LCMV4 and the minimum norm (mne). Settings are numbered as in the paper, and the percentages are for
setting 1(1) at SNR 1/400.

{table(["Claim", "Verdict"], claims)}

TAB's lead is largest with ma and sh because these make SAM worse here, not because they make TAB
better. The minimum norm is not divided by its noise, so in heavy noise it peaks where the noise
projects most, wherever the sources are.

{(2 * chr(10)).join(tables)}

With meg_nb's own defaults for noise model, covariance and loading:

{bias_table(defaults, "Setting")}

TAB by the number of lags:

{bias_table(lags, "Scenario")}

TAB on 40 randomly phased trials (setting 3):

{bias_table(schemes)}"""


def screening() -> str:
    study, rows, agree, sizes = papers.screening(), [], {0.01: [], 1: []}, []
    for (snr, number), printed in PRINTED_DISTANCE.items():
        case = study.sel(scenario=f"{snr:g} 1000 {number}")
        distances = 100 * case["set_bias"].values
        for ours, (theirs, error) in zip(distances, printed, strict=True):
            spread = np.hypot(standard_error(ours), error)
            agree[snr].append(abs(ours.mean() - theirs) <= 2 * spread + 1e-9)
        sizes += [5 <= case["set_size"][0].mean() <= 9] * (snr == 1)
        label = f"{snr:g}, {number}"
        rows += [
            [label, "distance, paper", *(f"{mean:g} ({error:g})" for mean, error in printed)],
            ["", "distance, ours", *(mean_se(ours, 2) for ours in distances)],
            ["", "size, paper", *PRINTED_SIZE[snr, number]],
            ["", "size, ours", *map(mean_se, case["set_size"].values)],
        ]
    claims = [
        ["At SNR 1, about 7 voxels are selected (c0 = 0)", verdict(sizes)],
        ["At SNR 1, the distances are as printed", verdict(agree[1])],
        ["At SNR 0.01, the distances are as printed", verdict(agree[0.01])],
    ]
    others = 100 * study["set_bias"]
    others = others.isel(scenario=[" 1000 " not in name for name in others["scenario"].values])
    return f"""## Screening (Zhang, Table 1)

Each case has 50 runs of SAM with the hard threshold and J = 1000. The size is the number of selected
voxels, and the distance is from these voxels to the source that is farthest from them. A distance
agrees if it is within two standard errors of the one printed in the paper.

{table(["Claim", "Verdict"], claims)}

As in the paper, a few voxels on both sources are selected at SNR 1 and hundreds at SNR 0.01, and a
c0 above 1 makes the result worse. The cells that differ are mostly at large c0, where the result depends on how many
entries of the covariance survive the threshold, and so on the head and sensors, which are not the
paper's.

{table(["SNR, scenario", "", *(f"c0 = {c0:g}" for c0 in papers.C0S)], rows)}

Our distances at the paper's other lengths, by c0:

{bias_table(others, "SNR, J, scenario")}"""


def permutations() -> str:
    rows = [
        [label, f"{np.mean(np.less_equal(least, 0.05)):.1%}"]
        for label, least in papers.false_alarms().items()
    ]
    return f"""## False alarms of the permutation test

Two conditions that do not differ are simulated 200 times in brain noise, and tested with 39
permutations each time. If the true rate of false alarms is 5%, then 95% of such measurements fall
between 2% and 8%.

{table(["Trials and method", "Runs with any p_fwe ≤ 0.05"], rows)}"""


def beside_mne() -> str:
    runs = papers.against_mne()
    names = [name for name in next(iter(runs.values()))[0] if "MNE LCMV" not in name]
    columns = []
    for rows in runs.values():
        errors = {name: [row[name] for row in rows] for name in rows[0]}
        best = min(papers.REGS, key=lambda reg, e=errors: np.mean(e[f"MNE LCMV {reg:g}"]))
        tuned = f"{mean_se(errors[f'MNE LCMV {best:g}'])}, reg {best:g}"
        columns.append(
            [*(mean_se(errors[n]) for n in names), mean_se(errors["MNE LCMV 0.05"]), tuned]
        )
    labels = [*names, "MNE LCMV, default reg 0.05", "MNE LCMV, best reg"]
    return f"""## Beside MNE-Python

Random tangential sources lie between the points of a 10 mm grid, under the 305 good sensors of the
MNE sample recording. The noise is drawn from that recording's covariance, which every method is
given. Each case has 30 runs with one second of data. The table gives the Euclidean distance in
**millimetres** from the method's strongest estimate to the nearest source; the grid alone accounts
for about 5 mm. RAP-MUSIC is given the number of sources.
MNE's LCMV has max-power orientation and unit noise
gain; its best `reg` is chosen afterwards for each case, from {", ".join(map(str, papers.REGS))}.

sLORETA has its default regularisation, and its power is averaged over time.

{table(["Method", *runs], zip(labels, *columns, strict=True))}

Our beamformers are about as accurate as MNE's at its best `reg`, with nothing to tune."""


def write() -> None:
    sections = [thresholding(), autocorrelation(), screening(), permutations(), beside_mne()]
    write_page(
        "validation_beamformers.md",
        "papers",
        f"""# Validation: beamformers

`python -m benchmarks papers` simulates all of this again, in under an hour. Figures are means with
standard errors in brackets. Unless said otherwise, they give the error that the papers call bias. This is the sum of the distances along x, y and z, in
**centimetres** from the map's peak to the nearest source. One method beats another if their paired
runs differ by more than two standard errors. [Simulation](simulation.md#the-papers-scenarios) says
how our scenarios differ from the papers'. A verdict says in how many of the simulated cases a
paper's claim holds. J is the number of samples in the active window, and c0 sets the height of the
[covariance threshold](methods/covariance.md#estimators).

{(2 * chr(10)).join(sections)}""",
    )
