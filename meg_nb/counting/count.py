"""The number of sources in a recording."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.counting.calibrated import TestedComponents, test_components, weakest_power
from meg_nb.counting.rules import RULES, Settings, Spectrum
from meg_nb.counting.spikes import DISTRIBUTIONS
from meg_nb.counting.whitening import NOISE_ESTIMATORS, Windows, cosine_power
from meg_nb.covariance.rank import descending_eigh
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.whitener import Whitener
from meg_nb.detection.choice import CALIBRATIONS, FEWEST_SAMPLES, may_be_flat
from meg_nb.detection.null import Null
from meg_nb.preparation.baseline import no_baseline
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.preparation.remembered import checked_once
from meg_nb.signal.bands import Band, band_edges
from meg_nb.signal.filtering import band_filter
from meg_nb.support.checks import Array, check_choice, check_number, settle_seed, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.tasks import one_blas_thread
from meg_nb.support.wording import worded

METHODS = {"auto": "Calibrated"} | {name: label for name, (label, _) in RULES.items()}


@dataclass(frozen=True)
class CountOptions(TrialOptions):
    """See `count_sources` for their meaning."""

    method: str = "auto"
    false_alarm: float = 0.05
    calibration: str = "auto"
    noise: str = "auto"
    share: float = 0.9
    delta: float | None = None
    epsilon: float | None = None
    distribution: str = "gaussian"
    band: Band | str | None = None
    seed: int | None = 0
    noise_model: str = "auto"  # a map's, by which the explorer's rules whiten if `noise` is "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, METHODS)
        check_choice("calibration", self.calibration, CALIBRATIONS)
        check_choice("noise", self.noise, NOISE_ESTIMATORS)
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        check_number("false_alarm", self.false_alarm, 0.001, 0.5)
        check_number("share", self.share, 0, 1, strict=True)
        for name in ("delta", "epsilon"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        self._settle(seed=settle_seed(self.seed))


@documented(see=("find_sources",))
def count_sources(
    ds: xr.Dataset,
    method: str = CountOptions.method,
    *,
    false_alarm: float = CountOptions.false_alarm,
    calibration: str = CountOptions.calibration,
    noise: str = CountOptions.noise,
    share: float = CountOptions.share,
    delta: float | None = None,
    epsilon: float | None = None,
    distribution: str = CountOptions.distribution,
    active: schema.Window | None = None,
    baseline: schema.Window | None = None,
    condition: str | None = None,
    trials: str = CountOptions.trials,
    band: Band | str | None = None,
    rank: int | None = None,
    seed: int | None = CountOptions.seed,
    clean: bool = TrialOptions.clean,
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
        For "auto": where the noise is drawn from. "baseline" is the recording itself, that is,
        its trials or its baseline; "noise_cov" may be an empty room; "surrogates" takes the
        sensors' noise to be independent. By default the first that the recording allows.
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
    trials
        "average_first" counts only what is phase-locked. Otherwise the calibrated count looks
        at both the average and the single trials' power, and the other methods at the latter.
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
    options = CountOptions.among(locals())
    return count_in(prepared_to_count(ds, options), options)


@checked_once()
def prepared_to_count(ds: xr.Dataset, options: CountOptions) -> PreparedRecording:
    ds = cleaned(ds, options.clean)
    ds = ds if options.band is None else band_filter(ds, band=options.band)
    prepared = PreparedRecording(ds)
    for note in prepared.single_trials(options).notes:
        warn(note)
    return prepared


def windows_to_count(prepared: PreparedRecording, options: TrialOptions) -> Windows:
    selection = prepared.selection_to_test(options)
    active, baseline = selection.active(options.active), selection.baseline(options.baseline)
    if active.count - len(active.trials) < FEWEST_SAMPLES:
        raise ValueError(
            f"The active window has {active.count} samples, too few to count sources in. "
            "Use a longer window."
        )
    flat = 1e-20 * selection.variances
    if may_be_flat(selection, active) and (np.diag(active.covariance) <= flat).any():
        raise ValueError("Some sensors are flat in the active window. Choose another window.")
    for doubt in _baseline_doubts(prepared, options):
        warn(doubt)
    return Windows(selection, active, baseline, dict(prepared.ds.attrs))


def _baseline_doubts(prepared: PreparedRecording, options: TrialOptions) -> list[str]:
    if not isinstance(options, CountOptions):
        return prepared.baseline_doubts(options)
    if not options.method == options.calibration == "auto":
        return []
    # In a record with no baseline, ongoing activity is what there is to count.
    is_average = bool(np.any(prepared.ds.get("n_averaged", 1) > 1))
    return [one for one in prepared.baseline_doubts(options) if is_average or one != no_baseline()]


def count_in(prepared: PreparedRecording, options: CountOptions) -> xr.Dataset:
    if options.method == "auto" and options.noise != "auto":
        raise ValueError(
            worded(
                "method='auto' finds its own whitening. Use calibration=... with it, or "
                "noise=... with a method such as 'spe'.",
                page="The calibrated count finds its own whitening. Set Noise estimator to "
                "Automatic, or choose another Method.",
            )
        )
    windows = windows_to_count(prepared, options)
    with one_blas_thread():
        is_auto = options.method == "auto"
        result = (_calibrated if is_auto else _by_rule)(prepared, windows, options)
    times, active = windows.selection.times, windows.active
    attrs = {
        "kind": "count",
        "method": options.method,
        "trials": "covariance_first" if options.trials == "auto" else options.trials,
        "condition": options.condition,
        "active": times[active.window][[0, -1]],
        "baseline": windows.baseline and times[windows.baseline.window][[0, -1]],
        "band": options.band and band_edges(options.band, schema.sampling_rate(times)),
        "rank": result.sizes["component"],
        "n_samples": active.count,
        **{name: prepared.ds.attrs.get(name) for name in ("simulated", *schema.CLEANING_ATTRS)},
    }
    if not result["n_sources"]:
        attrs["note"] = "No source stands out: any that exist are below the detection limit."
    result = result.assign_coords(component=np.arange(1, result.sizes["component"] + 1))
    return result.assign_attrs({k: v for k, v in attrs.items() if v is not None} | result.attrs)


def _along_components(values: Array, size: int) -> tuple[str, Array]:
    return "component", np.r_[values, np.full(size - len(values), np.nan)]


def _peak_frequencies(segment: Segment, filters: Array) -> Array:
    frequencies, power = cosine_power(segment, filters)
    return np.asarray(frequencies[power.argmax(axis=1)])


def _whitener(prepared: PreparedRecording, windows: Windows, options: CountOptions) -> Whitener:
    if options.noise != "auto" or options.noise_model == "auto":
        return NOISE_ESTIMATORS[options.noise][1](windows)
    if options.trials == "average_first":
        return prepared.noise(options, options.noise_model).whitener
    return prepared.single_trial_whitener(options, options.noise_model)


def _by_rule(prepared: PreparedRecording, windows: Windows, options: CountOptions) -> xr.Dataset:
    whitener = _whitener(prepared, windows, options)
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
        "peak_frequency": _along_components(_peak_frequencies(active, filters), rank),
        "noise_level": level,
        "bulk_edge": level * (1 + root) ** 2,
        "detection_limit": level * (1 + root),
    }
    return xr.Dataset(
        variables | verdict.variables, attrs={"noise": whitener.model} | verdict.attrs
    )


def calibrated_components(
    prepared: PreparedRecording, windows: Windows, options: CountOptions
) -> tuple[Null, TestedComponents]:
    """The count's null knows no head model."""
    asked = windows.selection, options.active, options.baseline, options.calibration
    null = prepared.null(*asked, options.seed or 0, head=False)
    most = max(min(len(null.reducer), windows.freedom) // 2 - 1, 0)
    tested = prepared.once(
        (*asked, options.seed, options.false_alarm),
        lambda: test_components(null, options.false_alarm, most),
    )
    if tested.components[-1].finding.stands_out:
        warn(
            f"The count stopped at {most}, about half of the dimensions, with more still standing "
            "out. The noise is probably unlike its calibration; give a baseline if you can."
        )
    return null, tested


def _calibrated(prepared: PreparedRecording, windows: Windows, options: CountOptions) -> xr.Dataset:
    windows.need(options.calibration)
    active, seed = windows.active, options.seed or 0
    null, tested = calibrated_components(prepared, windows, options)
    eigenvalues, thresholds = tested.eigenvalues(null.power_of_noise), tested.thresholds
    size, rest = len(eigenvalues), eigenvalues[tested.count :]
    n_samples = tested.n_samples or round(null.power_samples)
    weakest = weakest_power(rest, thresholds[-1], n_samples)
    filters = np.array([one.filter for one in tested.components]) @ null.reducer
    induced = np.array([one.finding.kind == "power" for one in tested.components])
    frequencies = _peak_frequencies(active, filters)
    if not induced.all():
        frequencies[~induced] = _peak_frequencies(active.averaged(), filters[~induced])
    variables = {
        "n_sources": tested.count,
        "n_spiked": tested.count,
        "eigenvalue": ("component", eigenvalues),
        "threshold": _along_components(thresholds, size),
        "p_value": _along_components(
            np.array([c.finding.p_value for c in tested.components]), size
        ),
        "peak_frequency": _along_components(frequencies, size),
        "noise_level": rest.mean(),
        "bulk_edge": rest.mean() * (1 + np.sqrt(size / n_samples)) ** 2,
        "detection_limit": rest.mean() + weakest,
        "weakest_snr": weakest / rest.sum() / (len(active.trials) if tested.n_samples else 1),
    }
    attrs = {"calibration": null.name, "false_alarm": options.false_alarm, "seed": seed}
    if options.trials == "auto" and tested.n_samples and not induced[:-1].any():
        attrs["trials"] = "average_first"
    return xr.Dataset(variables, attrs=attrs | {"n_samples": n_samples})
