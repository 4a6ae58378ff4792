"""Why a map should not be believed, in one sentence with the remedy."""

from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.covariance.learned import has_patterns
from meg_nb.preparation.baseline import no_baseline


def verdict(scanner: Scanner, options: Options) -> str | None:
    """None if something stands out from the noise, and the map is set up to show it."""
    selection, found = scanner.single_trials(options), scanner.survey(options)
    baseline, whitener = (
        selection.baseline(options.baseline),
        scanner.noise(options, options.noise).whitener,
    )
    if found.warning:
        return found.warning
    if found.calibration == "surrogates":
        return no_baseline()
    is_plain = whitener.model in ("white", "diagonal")
    if is_plain and baseline is not None and has_patterns(baseline, whitener):
        return (
            f"The noise model is {whitener.model}, but the sensors share their noise, so the peak "
            "may be ongoing activity: choose the automatic noise model."
        )
    if found.calibration != "trials" or options.trials in ("auto", found.scheme):
        return None
    if found.rise:
        return "Power rises in the single trials, which averaging hides: set Trials to Automatic."
    return (
        "Only a phase-locked response stands out, and single trials may hide it under ongoing "
        "activity: set Trials to Automatic."
    )
