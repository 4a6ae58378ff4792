"""The number of sources in a recording."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.counting import calibration as calibrating
from meg_nb.counting.baseline_null import TRIALS_TO_POOL, BaselineNull
from meg_nb.counting.rules import RULES, Settings, Spectrum
from meg_nb.counting.spikes import DISTRIBUTIONS
from meg_nb.counting.surrogate_null import SurrogateNull
from meg_nb.counting.whitening import NOISE_ESTIMATORS, Windows, cosine_power
from meg_nb.covariance.filtering import Band, band_filter, check_band
from meg_nb.covariance.noise import Whitener, check_baseline, make_whitener
from meg_nb.covariance.rank import descending_eigh
from meg_nb.covariance.record import Record, select
from meg_nb.support.checks import Array, check_choice, check_number, listing, settle_seed, warn
from meg_nb.support.tasks import one_blas_thread

METHODS = {"auto": "Calibrated"} | {name: label for name, (label, _) in RULES.items()}
CALIBRATIONS = ("auto", "baseline", "noise_cov", "surrogates")
_FEWEST_SAMPLES, _SAMPLES_TO_VOUCH = 8, 100


@dataclass(frozen=True)
class CountOptions:
    """See `count_sources` for their meaning."""

    method: str = "auto"
    false_alarm: float = 0.05
    calibration: str = "auto"
    noise: str = "auto"
    share: float = 0.9
    delta: float | None = None
    epsilon: float | None = None
    distribution: str = "gaussian"
    active: schema.Window | None = None
    baseline: schema.Window | None = None
    condition: str | None = None
    trials: str = "covariance_first"
    band: Band | None = None
    rank: int | None = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("calibration", self.calibration, CALIBRATIONS)
        check_choice("noise", self.noise, NOISE_ESTIMATORS)
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        check_number("false_alarm", self.false_alarm, 0.001, 0.5)
        check_number("share", self.share, 0, 1, strict=True)
        for name in ("delta", "epsilon"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        for name in ("active", "baseline"):
            object.__setattr__(self, name, schema.check_window(name, getattr(self, name)))
        object.__setattr__(self, "seed", settle_seed(self.seed))

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "CountOptions":
        names = [field.name for field in fields(cls)]
        if unknown := [name for name in keywords if name not in names]:
            raise TypeError(f"Unknown option {listing(unknown)}. Choose from {listing(names, 20)}.")
        return cls(**keywords)


def count_sources(
    ds: xr.Dataset,
    method: str = "auto",
    *,
    false_alarm: float = 0.05,
    calibration: str = "auto",
    noise: str = "auto",
    share: float = 0.9,
    delta: float | None = None,
    epsilon: float | None = None,
    distribution: str = "gaussian",
    active: schema.Window | None = None,
    baseline: schema.Window | None = None,
    condition: str | None = None,
    trials: str = "covariance_first",
    band: Band | None = None,
    rank: int | None = None,
    seed: int | None = 0,
) -> xr.Dataset:
    """Count the independent sources in a recording. No head model is needed.

    Sources with one time course count once; `find_sources` tells them apart.

    Parameters
    ----------
    ds
        A recording.
    method
        "auto" tests each component against the recording's own noise. "spe" is the spiked
        population eigenvalue method of Yao et al.; "pca", "aic", "mdl" and "malinowski" are
        the textbook rules. All but "auto" assume white noise and overcount on real data.
    false_alarm
        For "auto": the chance of counting a source in noise alone.
    calibration
        For "auto": "baseline", "noise_cov" (such as an empty room) or "surrogates"; by
        default the first that the recording allows, unless the baseline of an average
        shows that its noise_cov is right.
    noise
        For the other methods, how to whiten: "fourier", "residual", "threshold", "baseline",
        "noise_cov" or "none". "auto" takes noise_cov, else the baseline, else Fourier.
    share
        For "pca": the share of variance to explain.
    delta, epsilon
        For "spe": the level above which whitened eigenvalues are spikes, and the radius within
        which spikes are one. By default both are learned.
    distribution
        For "spe": "gaussian", "uniform" or "t" draws in learning epsilon.
    active, baseline, condition, trials, rank
        As for `scan`.
    band
        (low, high) in Hz, to filter first.
    seed
        For the random draws.

    Returns
    -------
    xarray.Dataset
        `n_sources`; `n_spiked`, the eigenvalues above the noise (the paper's M);
        `eigenvalue` and `peak_frequency` along `component`; `noise_level`, `bulk_edge` and
        `detection_limit`. "auto" adds each tested component's `threshold` and `p_value`, and
        `weakest_snr`. "spe" adds `n_distinct` (L, which is its `n_sources`), `spikes`,
        `multiplicity`, `group`, `delta`, `epsilon` and the search along `radius`. The others
        add `criterion(candidate)`.

    References
    ----------
    Yao, Zhang, Bai and Eddy, Estimating the number of sources in magnetoencephalography using
    spiked population eigenvalues, Journal of the American Statistical Association 113 (2018).

    Examples
    --------
    >>> import meg_nb as mn
    >>> int(mn.count_sources(mn.simulate("yao_dipoles"), "mdl").n_sources)
    4
    """
    options = CountOptions(**{name: value for name, value in locals().items() if name != "ds"})
    return Counter(ds, options).count(options)


class Counter:
    """Holds the chosen and filtered trials, for any number of counts on them."""

    def __init__(self, ds: xr.Dataset, options: CountOptions, record: Record | None = None) -> None:
        ds = schema.validate(ds)
        if options.band is not None:
            rate = schema.sampling_rate(schema.values(ds, "time"))
            ds = band_filter(ds, *check_band(options.band, rate))
        if record is None:
            trials = schema.trial_indices(ds, options.condition)
            record = select(ds, trials, options.trials, options.rank)
            for note in record.notes:
                warn(note)
        self.record, self._attrs = record, dict(ds.attrs)
        self._behind = ds["noise_cov"].attrs.get("n_samples") if "noise_cov" in ds else None

    def windows(self, options: CountOptions) -> Windows:
        record = self.record
        active, baseline = record.active(options.active), record.baseline(options.baseline)
        if active.count - len(active.trials) < _FEWEST_SAMPLES:
            raise ValueError(
                f"The active window has {active.count} samples, too few to count sources in. "
                "Use a longer window."
            )
        if (np.diag(active.covariance) <= 1e-20 * record.variances).any():
            raise ValueError("Some sensors are flat in the active window. Choose another window.")
        return Windows(record, active, baseline, self._attrs, self._behind)

    def count(self, options: CountOptions) -> xr.Dataset:
        if options.method == "auto" and options.noise != "auto":
            raise ValueError(
                "method='auto' finds its own whitening. Use calibration=... with it, or "
                "noise=... with a method such as 'spe'."
            )
        windows = self.windows(options)
        with one_blas_thread():
            result = (_calibrated if options.method == "auto" else _by_rule)(windows, options)
        times, active = self.record.times, windows.active
        attrs = {
            "kind": "count",
            "method": options.method,
            "trials": options.trials,
            "condition": options.condition,
            "active": times[active.window][[0, -1]],
            "baseline": windows.baseline and times[windows.baseline.window][[0, -1]],
            "band": options.band and np.array([edge or np.nan for edge in options.band]),
            "rank": result.sizes["component"],
            "n_samples": active.count,
            "simulated": self._attrs.get("simulated"),
        }
        if not result["n_sources"]:
            attrs["note"] = "No source stands out: any that exist are below the detection limit."
        result = result.assign_coords(component=np.arange(1, result.sizes["component"] + 1))
        return result.assign_attrs({k: v for k, v in attrs.items() if v is not None})

    def components(self, options: CountOptions) -> Array:
        """What the default count finds, as filters on the sensors."""
        with one_blas_thread():
            evidence = _evidence(self.windows(options), options, quick=True)[0]
        return evidence.filters[: evidence.count]


def _along_components(values: Array, size: int) -> tuple[str, Array]:
    return "component", np.r_[values, np.full(size - len(values), np.nan)]


def _peak_frequencies(windows: Windows, filters: Array, size: int) -> tuple[str, Array]:
    frequencies, power = cosine_power(windows.active, filters)
    return _along_components(frequencies[power.argmax(axis=1)], size)


def _by_rule(windows: Windows, options: CountOptions) -> xr.Dataset:
    whitener = NOISE_ESTIMATORS[options.noise][1](windows)
    for note in whitener.notes:
        warn(note)
    active, rank = windows.active, whitener.rank
    eigenvalues, vectors = descending_eigh(
        whitener.restrict(whitener.apply_twice(active.covariance))
    )
    spectrum = Spectrum(np.maximum(eigenvalues[:rank], 0), active.count, windows.freedom)
    settings = Settings(
        options.share, options.delta, options.epsilon, options.distribution, options.seed or 0
    )
    verdict = RULES[options.method][1](spectrum, settings)
    level = spectrum.eigenvalues[min(verdict.n_spiked, rank - 1) :].mean()
    root = np.sqrt(rank / active.count)
    filters = vectors[:, : min(verdict.n_spiked + 1, rank)].T @ whitener.reducer
    variables = {
        "n_sources": verdict.count,
        "n_spiked": verdict.n_spiked,
        "eigenvalue": ("component", spectrum.eigenvalues),
        "peak_frequency": _peak_frequencies(windows, filters, rank),
        "noise_level": level,
        "bulk_edge": level * (1 + root) ** 2,
        "detection_limit": level * (1 + root),
    }
    return xr.Dataset(
        variables | verdict.variables, attrs={"noise": whitener.model} | verdict.attrs
    )


def _best_calibration(windows: Windows, whitener: Whitener, seed: int) -> str:
    """The baseline; but a few trials of it have less power than a noise_cov that it bears out."""
    baseline, has_noise_cov = windows.baseline, windows.record.noise_cov is not None
    if baseline is None or baseline.count < _FEWEST_SAMPLES:
        return "noise_cov" if has_noise_cov else "surrogates"
    enough = baseline.length >= max(windows.active.length / 4, _SAMPLES_TO_VOUCH)
    if not (has_noise_cov and enough and len(baseline.trials) < TRIALS_TO_POOL):
        return "baseline"
    check_baseline(windows.record, baseline)
    # In slow noise the test below is too weak to vouch, and the spectrum is wider than if white.
    whitened = np.linalg.eigvalsh(whitener.restrict(whitener.apply_twice(baseline.covariance)))
    edge = whitened.mean() * (1 + np.sqrt(whitener.rank / baseline.count)) ** 2
    if whitened[-1] >= 1.25 * edge:
        return "baseline"
    null = SurrogateNull(replace(windows, active=baseline, baseline=None), whitener, seed)
    test = calibrating.test_components(null, 0.01, most=0, quick=True)
    return "noise_cov" if test.p_values[0] > 0.01 else "baseline"


def _evidence(
    windows: Windows, options: CountOptions, quick: bool = False
) -> tuple[calibrating.Evidence, str]:
    record, source, seed = windows.record, options.calibration, options.seed or 0
    whitener = make_whitener(record, "auto", None)
    if source == "auto":
        source = _best_calibration(windows, whitener, seed)
    windows.need(source)
    null: calibrating.Null
    if source == "baseline":
        assert windows.baseline is not None
        check_baseline(record, windows.baseline)
        draws = calibrating.n_draws(options.false_alarm)
        null = BaselineNull(windows, whitener, draws, seed)
    else:
        null = SurrogateNull(windows, whitener if source == "noise_cov" else None, seed)
    most = max(min(whitener.rank, windows.freedom) // 2 - 1, 0)
    evidence = calibrating.test_components(null, options.false_alarm, most, quick)
    if evidence.statistics[-1] > evidence.thresholds[-1]:
        warn(
            f"The count stopped at {most}, about half of the dimensions, with more still standing "
            "out. The noise is probably unlike its calibration; give a baseline if you can."
        )
    return evidence, source


def _calibrated(windows: Windows, options: CountOptions) -> xr.Dataset:
    evidence, source = _evidence(windows, options)
    eigenvalues = np.r_[evidence.statistics[: evidence.count], evidence.rest]
    size, level = len(eigenvalues), evidence.rest.mean()
    active = windows.active
    independent = active.independent_count(np.diag(np.diag(active.covariance) ** -0.5))
    if windows.baseline is not None:  # free of the sources' own rhythms
        scale = np.diag(np.diag(windows.baseline.covariance) ** -0.5)
        share = windows.baseline.independent_count(scale) / windows.baseline.count
        independent = max(independent, share * active.count)
    weakest = calibrating.weakest_power(evidence, independent)
    variables = {
        "n_sources": evidence.count,
        "n_spiked": evidence.count,
        "eigenvalue": ("component", eigenvalues),
        "threshold": _along_components(evidence.thresholds, size),
        "p_value": _along_components(evidence.p_values, size),
        "peak_frequency": _peak_frequencies(windows, evidence.filters, size),
        "noise_level": level,
        "bulk_edge": level * (1 + np.sqrt(size / active.count)) ** 2,
        "detection_limit": level + weakest,
        "weakest_snr": weakest / evidence.rest.sum(),
    }
    attrs = {"calibration": source, "false_alarm": options.false_alarm, "seed": options.seed}
    return xr.Dataset(variables, attrs=attrs)
