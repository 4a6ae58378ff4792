"""Where in the brain an MEG signal comes from, and how many sources there are."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name loads its module when first used, so that importing the package stays quick.
_HOMES = {
    "schema": ["validate"],
    "support.checks": ["MegWarning"],
    "head.model": ["regrid"],
    "covariance.filtering": ["band_filter"],
    "imaging.maps": ["estimate_covariance", "scan"],
    "imaging.filters": ["filters", "time_courses"],
    "imaging.peaks": ["peaks"],
    "imaging.screening": ["screen"],
    "imaging.contrasts": ["contrast"],
    "imaging.masking": ["coherence", "coherence_map", "partial_coherence", "separation"],
    "imaging.accuracy": ["localisation_bias", "peak_width", "segregation"],
    "dipoles.sources": ["find_sources"],
    "counting.count": ["count_sources"],
    "counting.series": ["compare_counts", "count_over_time"],
    "io.from_arrays": ["from_arrays"],
    "io.from_files": ["from_files"],
    "io.loading": ["load"],
    "io.netcdf": ["save"],
    "checking.table": ["check"],
    "export.nifti": ["to_nifti"],
    "io.export": [
        "to_csv",
        "to_dipoles",
        "to_source_estimate",
        "to_source_space",
        "to_table",
    ],
    "simulation.sources": ["Source"],
    "simulation.noise": ["Noise"],
    "simulation.simulate": ["scenarios", "simulate"],
    "simulation.study": ["study"],
    "plots.reports": ["report"],
    "widgets.explorer": ["explore"],
    "widgets.playground": ["playground"],
}
_PACKAGES = ("course", "datasets", "plots")

if TYPE_CHECKING:
    from meg_nb import course, datasets, plots
    from meg_nb.checking.table import check
    from meg_nb.counting.count import count_sources
    from meg_nb.counting.series import compare_counts, count_over_time
    from meg_nb.covariance.filtering import band_filter
    from meg_nb.dipoles.sources import find_sources
    from meg_nb.export.nifti import to_nifti
    from meg_nb.head.model import regrid
    from meg_nb.imaging.accuracy import localisation_bias, peak_width, segregation
    from meg_nb.imaging.contrasts import contrast
    from meg_nb.imaging.filters import filters, time_courses
    from meg_nb.imaging.maps import estimate_covariance, scan
    from meg_nb.imaging.masking import coherence, coherence_map, partial_coherence, separation
    from meg_nb.imaging.peaks import peaks
    from meg_nb.imaging.screening import screen
    from meg_nb.io.export import (
        to_csv,
        to_dipoles,
        to_source_estimate,
        to_source_space,
        to_table,
    )
    from meg_nb.io.from_arrays import from_arrays
    from meg_nb.io.from_files import from_files
    from meg_nb.io.loading import load
    from meg_nb.io.netcdf import save
    from meg_nb.plots.reports import report
    from meg_nb.schema import validate
    from meg_nb.simulation.noise import Noise
    from meg_nb.simulation.simulate import scenarios, simulate
    from meg_nb.simulation.sources import Source
    from meg_nb.simulation.study import study
    from meg_nb.support.checks import MegWarning
    from meg_nb.widgets.explorer import explore
    from meg_nb.widgets.playground import playground

__all__ = [
    "MegWarning",
    "Noise",
    "Source",
    "band_filter",
    "check",
    "coherence",
    "coherence_map",
    "compare_counts",
    "contrast",
    "count_over_time",
    "count_sources",
    "course",
    "datasets",
    "estimate_covariance",
    "explore",
    "filters",
    "find_sources",
    "from_arrays",
    "from_files",
    "load",
    "localisation_bias",
    "partial_coherence",
    "peak_width",
    "peaks",
    "playground",
    "plots",
    "regrid",
    "report",
    "save",
    "scan",
    "scenarios",
    "screen",
    "segregation",
    "separation",
    "simulate",
    "study",
    "time_courses",
    "to_csv",
    "to_dipoles",
    "to_nifti",
    "to_source_estimate",
    "to_source_space",
    "to_table",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"meg_nb.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"meg_nb.{home}"), name))
    raise AttributeError(f"module 'meg_nb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
