"""`difference`, and its test as something that can be stopped and go on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.contrasts.difference import description
from meg_nb.contrasts.difference.comparison import Comparison
from meg_nb.contrasts.difference.design import Design, numbers_of, of_conditions, of_numbers
from meg_nb.permutations.arrangements import check_permutations, orderings
from meg_nb.permutations.engine import LEVEL, PermutationTest
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.preparation.options import TrialOptions
from meg_nb.signal.bands import Band, band_edges
from meg_nb.signal.filtering import band_filter
from meg_nb.support.checks import settle_seed, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.tasks import one_blas_thread


@dataclass(frozen=True)
class DifferenceOptions(TrialOptions):
    """See `difference` for their meaning."""

    permutations: int = 1000
    seed: int | None = 0
    band: Band | str | None = None
    by_session: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(
            permutations=check_permutations(self.permutations), seed=settle_seed(self.seed)
        )


@documented(see=("find_sources", "time_courses", "contrast"))
def difference(
    ds: xr.Dataset,
    first: str | Sequence[str] | ArrayLike,
    second: str | Sequence[str] | None = None,
    permutations: int = DifferenceOptions.permutations,
    seed: int | None = DifferenceOptions.seed,
    *,
    active: schema.Window | None = None,
    baseline: schema.Window | None = None,
    band: Band | str | None = None,
    condition: str | None = None,
    sources: xr.Dataset | None = None,
    by_session: bool = DifferenceOptions.by_session,
    rank: int | None = None,
    clean: bool = DifferenceOptions.clean,
    progress: bool = True,
) -> xr.Dataset:
    """Find where, when and by how much two evoked responses differ.

    The sources that the conditions share are fitted without the labels, and their time courses
    are compared. All voxels are tested too, for what only one condition has. One two-sided
    permutation test covers both.

    Parameters
    ----------
    ds
        Single trials. Without a lead field, the sensors are tested.
    first, second
        Two conditions, each a name, a tag such as "left" of "tone/left", or a list of these.
        Or `first` alone: a number for each trial, such as a reaction time, as an array or as the
        name of a coordinate. The responses at one standard deviation above and below its mean
        are then compared.
    permutations
        How many random relabellings to make; all, if there are no more. 0 gives no p values.
    seed
        For those, and for the intervals; the result records the one used.
    band
        (low, high) in Hz, or a name such as "theta", to filter the trials first. It is still
        their averages that are compared; for a rhythm's power, use `contrast`.
    condition
        With a number for each trial, the condition whose trials to use; by default all.
    sources
        From `find_sources` or `fit_sources`, in place of the ones that are fitted here. The p
        values hold only if these were chosen without looking at the difference.
    by_session
        Compare and exchange trials only within each session, if there are several.

    Returns
    -------
    xarray.Dataset
        `attrs["answer"]` says it in sentences.

        Along `peak`, the most significant first: `peak_x`, `peak_y`, `peak_z`, `peak_mni`,
        `peak_region`, `peak_latency`, `peak_p_fwe`, and `peak_source`, which is the position
        along `source`, or -1 for a voxel. Every source is listed, significant or not.

        Along `source`: `source_x`, `source_y`, `source_z` and `source_region`; both conditions'
        `moment(condition, source, time)` in A m, and the `amplitude` and `latency` of its main
        peak; `amplitude_difference` and `latency_difference`, first less second; and
        `time_p_fwe(source, time)`. The moment and the differences each have a 95% `..._interval`.

        Along `voxel`: `activity`, the squared difference in units of a trial's noise, which is
        zero on average without a difference; `p` and `p_fwe`. Without a lead field these lie
        along `sensor`, and each peak has a `peak_sensor`.

    Examples
    --------
    >>> import meg_nb as mn
    >>> parts = {"array": "neuromag102", "spacing": 0.01, "sources": 1}
    >>> ds = mn.simulate("lifelike", trials={"a": 60, "b": 60}, gains={"a": 2}, **parts)
    >>> float(mn.difference(ds, "a", "b", permutations=99).peak_p_fwe[0])
    0.01
    """
    test = DifferenceTest(ds, first, second, DifferenceOptions.among(locals()), sources)
    test.permutations.run(progress)
    return test.result()


def _designed(
    ds: xr.Dataset, first: Any, second: Any, options: DifferenceOptions
) -> tuple[xr.Dataset, Design]:
    """The cleaned and filtered recording, and what is compared in it."""
    ds = schema.validate(ds)
    if second is not None and options.condition is not None:
        raise ValueError("condition goes with a number for each trial. Leave it out.")
    if second is None:  # as a coordinate, it loses the trials that cleaning leaves out
        numbers, name = numbers_of(ds, first)
        ds = ds.assign_coords(compared_number=("trial", numbers))
    ds = cleaned(ds, options.clean)
    ds = ds if options.band is None else band_filter(ds, band=options.band)
    if second is not None:
        return ds, of_conditions(ds, first, second, options.by_session)
    numbers = schema.values(ds, "compared_number")
    return ds, of_numbers(ds, numbers, name, options.condition, options.by_session)


class DifferenceTest:
    """A difference whose permutations can be stopped, and go on."""

    def __init__(
        self,
        ds: xr.Dataset,
        first: Any,
        second: Any,
        options: DifferenceOptions,
        sources: xr.Dataset | None = None,
    ) -> None:
        (ds, design), self._options, self._seed = (
            _designed(ds, first, second, options),
            options,
            options.seed or 0,
        )
        rows = orderings(
            design.values, options.permutations, self._seed, design.blocks, two_sided=True
        )
        with one_blas_thread():
            self._comparison = comparison = Comparison(ds, design, options, sources)
        scores = comparison.scores
        self.permutations = PermutationTest(scores, rows, "greater", observed=scores.observed)
        least = design.ties(design.contrasts(rows)).mean()
        if options.permutations and least > LEVEL:
            remedy = "more trials" if len(rows) <= options.permutations else "more permutations"
            warn(f"No p can be below {least:.2g} here. The test needs {remedy}.")

    @cached_property
    def _untested(self) -> xr.Dataset:
        comparison, options, ds = self._comparison, self._options, self._comparison.ds
        design, times = comparison.design, comparison.selection.times
        dim = "voxel" if comparison.has_head else "sensor"
        labels = {"long_name": "Squared difference over a trial's noise"}
        variables: dict[str, Any] = {
            "activity": (dim, comparison.scores.everywhere.distances(), labels),
            "n_trials": ("condition", design.counts),
        }
        attrs = {
            "kind": "difference",
            "first": design.names[0],
            "second": design.names[1],
            "number": design.number,
            "levels": design.number and np.array(design.levels),
            "condition": options.condition,
            "active": times[comparison.active][[0, -1]].astype(float),
            "baseline": comparison.baseline and times[comparison.baseline][[0, -1]].astype(float),
            "band": options.band and band_edges(options.band, comparison.rate),
            "n_sessions": len(np.unique(design.blocks)),
            "rank": len(comparison.reducer),
            "clean": options.clean,
            "seed": self._seed,
            "alternative": "two-sided",
            **schema.head_attrs(ds),
        }
        attrs = {name: value for name, value in attrs.items() if value is not None}
        coords: dict[str, Any] = {"condition": list(design.names)}
        if not comparison.has_head:
            return xr.Dataset(variables, coords | {"sensor": comparison.selection.names}, attrs)
        variables |= description.source_variables(comparison, self._seed)
        coords |= {"time": ds.variables["time"], "bound": ["low", "high"], "axis": schema.AXES}
        coords["source"] = np.arange(len(comparison.fields))
        return xr.Dataset(variables, schema.head_coords(ds), attrs).assign_coords(coords)

    def result(self) -> xr.Dataset:
        """With the permutations made so far."""
        comparison, tally = self._comparison, self.permutations.tally()
        result = self._untested.assign_attrs(permutations=tally.permutations)
        if not tally.permutations:
            return result
        (_, in_time, p_fwe), dim = comparison.scores.split(tally.p_fwe), result["activity"].dims
        variables = {
            "p": (dim, comparison.scores.split(tally.p)[2]),
            "p_fwe": (dim, p_fwe),
            "null_maximum": ("permutation", tally.maxima[1:]),
            **description.peak_variables(comparison, comparison.findings(tally.maxima)),
        }
        if comparison.has_head:
            whole = np.full((len(in_time), result.sizes["time"]), np.nan)
            whole[:, comparison.active] = in_time
            variables["time_p_fwe"] = (("source", "time"), whole)
        result = result.assign(variables)
        return result.assign_attrs(answer=description.answer(result))
