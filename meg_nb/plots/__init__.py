"""Plotly figures of datasets and results. The explorer draws the same ones."""

from meg_nb.plots.brain.dipoles import sources
from meg_nb.plots.brain.glass import glass_brain
from meg_nb.plots.brain.inflated import cortex
from meg_nb.plots.brain.slicing import mosaic, slices
from meg_nb.plots.brain.three_d import brain_3d
from meg_nb.plots.curves import autocorrelation, partial_field_likeness, scree, time_courses
from meg_nb.plots.diagnostics.counts import count_over_time, count_spectrum, criterion
from meg_nb.plots.diagnostics.covariances import c0_curve, covariance, spectrum
from meg_nb.plots.diagnostics.studies import study
from meg_nb.plots.sensors.alignments import alignment
from meg_nb.plots.sensors.residuals import source_fit
from meg_nb.plots.sensors.traces import butterfly, field_map
from meg_nb.plots.spectrograms import power_spectrum, time_frequency

__all__ = [
    "alignment",
    "autocorrelation",
    "brain_3d",
    "butterfly",
    "c0_curve",
    "cortex",
    "count_over_time",
    "count_spectrum",
    "covariance",
    "criterion",
    "field_map",
    "glass_brain",
    "mosaic",
    "partial_field_likeness",
    "power_spectrum",
    "scree",
    "slices",
    "source_fit",
    "sources",
    "spectrum",
    "study",
    "time_courses",
    "time_frequency",
]

partial_coherence = partial_field_likeness  # its old name


def __dir__() -> list[str]:
    return __all__
