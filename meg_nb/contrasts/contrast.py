"""Two conditions: the log-contrast and its permutation test."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.maps import scan
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import result_attrs
from meg_nb.contrasts.band_contrast import BandContrast
from meg_nb.contrasts.log_contrast import LogContrast
from meg_nb.contrasts.relabelled import Relabelled
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.permutations.arrangements import check_permutations, count_regroupings, regroupings
from meg_nb.permutations.engine import ALTERNATIVES, PermutationTest
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.signal.bands import Band, band_edges, smearing_notes
from meg_nb.signal.filtering import band_filter
from meg_nb.support.checks import Array, check_choice, settle_seed, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.memory import available_memory, check_memory
from meg_nb.support.tasks import one_blas_thread
from meg_nb.support.wording import worded

_FEWEST_ARRANGEMENTS = 20  # with fewer, no p can reach 0.05
_UNEQUAL = 1.25  # times as many trials; a lesser bias hides in one person's noise
_AT_ONCE = 10  # permutations, where they share their work


@documented(like=scan, without=["condition"], see=("peaks", "power_change"))
def contrast(
    ds: xr.Dataset,
    first: str,
    second: str,
    permutations: int = 0,
    seed: int | None = None,
    *,
    band: Band | str | None = None,
    common_filter: bool = False,
    alternative: str = "greater",
    by_session: bool = False,
    progress: bool = True,
    **scan_options: Any,
) -> xr.Dataset:
    """Map log(index of `first` / index of `second`), and test it by permuting the labels.

    This compares power, and is biased by unequal numbers of trials. To compare evoked responses,
    use `difference`.

    Parameters
    ----------
    first, second
        Two of its conditions.
    permutations
        How many random relabellings to make. Each keeps the two group sizes, and repeats the
        choice of c0, noise level and loading. If there are no more, each is made once.
    seed
        For the permutations; the result records the one used.
    band
        (low, high) in Hz, or a name such as "beta". The trials' power in it is compared through
        a common filter, as in `power_change`. If you name another method, with `index`,
        `covariance`, `noise` or trials="average_first", that method runs on the trials filtered
        to the band. No other option changes the method.
    common_filter
        Pass both conditions through one filter, made from all their trials. The papers give
        each its own.
    alternative
        What the p values test: "greater" (`first` is more active), "less" or "two-sided".
    by_session
        Average the log-contrasts of the sessions, and permute within each.
    **scan_options
        The options of `scan`, listed below. c0 is chosen on the log-contrast.

    Returns
    -------
    xarray.Dataset
        `activity(voxel)`. With permutations also `adjusted`, the log-contrast less its mean
        over relabellings; `p`; `p_fwe`, which is corrected for the whole brain by the maximum
        statistic; and `null_maximum(permutation)`.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate(array="neuromag102", spacing=0.02)
    >>> result = mn.contrast(ds, "sound and light", "sound", permutations=39, seed=1)
    >>> float(result.p_fwe.min())
    0.025
    """
    options = Options.from_keywords(scan_options)
    test = ContrastTest(
        ds,
        (first, second),
        options,
        permutations,
        seed,
        common_filter,
        alternative,
        by_session,
        band,
    )
    test.permutations.run(progress)
    return test.result()


class Relabelling(Protocol):
    def maps(self, firsts: Array) -> Array:
        """The log-contrast of the marked trials against the rest, for each row of marks."""


def _filtered(ds: xr.Dataset, options: Options, band: Band | str) -> tuple[xr.Dataset, Options]:
    ds = band_filter(ds, band=band)
    times = schema.values(ds, "time")
    active = schema.active_slice(times, options.active)
    baseline = schema.baseline_slice(times, options.baseline)
    for note in smearing_notes(ds.attrs, times, active, baseline):
        warn(note)
    if options.trials == "auto":  # a rhythm may differ without changing from the baseline
        options = replace(options, trials="covariance_first")
    return ds, options


class ContrastTest:
    """A contrast whose permutations can be stopped, and go on."""

    def __init__(
        self,
        ds: xr.Dataset,
        names: tuple[str, str],
        options: Options,
        permutations: int = 0,
        seed: int | None = None,
        common_filter: bool = False,
        alternative: str = "greater",
        by_session: bool = False,
        band: Band | str | None = None,
    ) -> None:
        self._ds = ds = cleaned(schema.validate(ds, head=True), options.clean)
        self._wanted = permutations = check_permutations(permutations)
        check_choice("alternative", alternative, ALTERNATIVES)
        self._seed = settle_seed(seed)
        if options.condition is not None:
            raise ValueError("A contrast names its two conditions itself. Leave condition out.")
        check_memory(
            32 * permutations * ds.sizes["voxel"], "The permutations", "Use fewer, or fewer voxels."
        )
        groups = _groups(ds, names, by_session)
        self._marks = [marks for _, marks in groups]
        arrangements = count_regroupings(self._marks)
        if permutations and arrangements < _FEWEST_ARRANGEMENTS:
            raise ValueError(
                "There are too few trials to permute: they can be labelled in only "
                f"{arrangements} ways. "
                + worded(
                    "Load single trials rather than averages, or use permutations=0.",
                    page="Open a file of single trials rather than averages.",
                )
            )
        counts = np.bincount(np.concatenate(self._marks), minlength=2)[::-1].copy()
        self._variables: dict[str, Any] = {}
        self._attrs: dict[str, Any] = {}
        if band is not None and BandContrast.serves(options):
            parts, maps = self._in_band(groups, options, band)
            common_filter = True
        else:
            if band is not None:
                self._ds, options = _filtered(ds, options, band)
                self._attrs["band"] = band_edges(band, schema.sampling_rate(ds["time"].values))
            parts, maps = self._by_index(groups, options, common_filter)
            _warn_if_unequal(names, counts)
        self._activity = np.mean(maps, axis=0)
        if len(maps) > 1:
            self._variables["session_activity"] = (("session", "voxel"), np.array(maps))
            self._variables["session"] = ("session", np.unique(schema.values(ds, "session")))
        self.permutations = PermutationTest(
            partial(_mean_over_sessions, list(zip(parts, self._marks, maps, strict=True))),
            regroupings(
                self._marks, permutations, self._seed, two_sided=alternative == "two-sided"
            ),
            alternative,
            observed=self._activity,
            centred=True,
            at_once=1 if isinstance(parts[0], LogContrast) else _AT_ONCE,
        )
        self._attrs |= {
            "kind": "contrast",
            "first": str(names[0]),
            "second": str(names[1]),
            "filters": "common" if common_filter else "separate",
            "n_sessions": len(groups),
            "n_trials": counts,
        }
        if alternative != "greater":  # which decides, even without a test, whether troughs count
            self._attrs["alternative"] = alternative

    def _prepared(self, groups: list[tuple[Array, Array]], keep: bool) -> list[PreparedRecording]:
        return [PreparedRecording(self._ds, keep=keep, pool=trials) for trials, _ in groups]

    def _in_band(
        self, groups: list[tuple[Array, Array]], options: Options, band: Band | str
    ) -> tuple[Sequence[Relabelling], list[Array]]:
        parts = [BandContrast(one, options, band) for one in self._prepared(groups, False)]
        for note in dict.fromkeys(note for part in parts for note in part.notes):
            warn(note)
        self._attrs |= parts[0].attrs | schema.head_attrs(self._ds)
        self._labels: dict[str, Any] = {"long_name": "Log-contrast (band power)", "signed": 1}
        return parts, [p.maps(m[None])[0] for p, m in zip(parts, self._marks, strict=True)]

    def _by_index(
        self, groups: list[tuple[Array, Array]], options: Options, common: bool
    ) -> tuple[Sequence[Relabelling], list[Array]]:
        repeated = self._wanted > 0
        keep = repeated and self._ds.variables["leadfield"].nbytes < available_memory() / 4
        parts = [
            LogContrast(one, options, common, repeated) for one in self._prepared(groups, keep)
        ]
        labelled = list(zip(parts, self._marks, strict=True))
        for note in dict.fromkeys(note for part, marks in labelled for note in part.notes(marks)):
            warn(note)
        with one_blas_thread():
            maps, pairs, curves = zip(*(p.evaluate(marks) for p, marks in labelled), strict=True)
        self._labels = {"long_name": f"Log-contrast ({INDICES[options.index].label})"}
        self._attrs |= result_attrs(self._ds, options, parts[0].scheme, pairs[0][0])
        for name in ("loading_value", "tau", "noise_variance"):  # each group has its own
            del self._attrs[name]
        if len(maps) > 1:
            self._attrs["c0"] = np.array([pair[0].c0 for pair in pairs])
        elif ESTIMATORS[options.covariance].uses_c0:
            self._variables["c0_curve"] = ("c0", list(curves[0].values()))
            self._variables["c0"] = ("c0", list(curves[0]))
        return [Relabelled(part, self._wanted) for part in parts] if all(
            map(Relabelled.serves, parts)
        ) else parts, list(maps)

    def result(self) -> xr.Dataset:
        """With the permutations made so far."""
        variables = {"activity": ("voxel", self._activity, self._labels), **self._variables}
        attrs = self._attrs | {"permutations": self.permutations.done}
        if self.permutations.done:
            tally = self.permutations.tally()
            variables |= {
                "adjusted": ("voxel", tally.observed, {"long_name": "Adjusted log-contrast"}),
                "p": ("voxel", tally.p),
                "p_fwe": ("voxel", tally.p_fwe),
                "null_maximum": ("permutation", tally.maxima[1:]),
            }
            attrs |= {"seed": self._seed, "alternative": self.permutations.alternative}
        return xr.Dataset(variables, schema.head_coords(self._ds), attrs)


def _warn_if_unequal(names: tuple[str, str], counts: Array) -> None:
    if counts.max() > _UNEQUAL * counts.min():
        warn(
            f"The numbers of trials are unequal: {counts[0]} of {names[0]!r} and {counts[1]} "
            f"of {names[1]!r}. Fewer trials leave more noise, so the log-contrast shows a "
            "difference even where there is none. For evoked responses "
            + worded(
                "use mn.difference, which has no such bias. With permutations, `adjusted` and",
                page="choose Difference, which has no such bias. After Permute, the Adjusted "
                "map and",
            )
            + " the p values allow for it too."
        )


def _groups(ds: xr.Dataset, names: tuple[str, str], by_session: bool) -> list[tuple[Array, Array]]:
    """For each session, its trials and which of them belong to the first condition."""
    if None in names or names[0] == names[1]:
        raise ValueError(f"A contrast needs two different conditions, not {names}.")
    first, second = (schema.trial_indices(ds, name) for name in names)
    trials = np.union1d(first, second)
    if len(trials) < len(first) + len(second):
        raise ValueError(
            f"The conditions {names} share trials. Choose tags that exclude each other."
        )
    if not by_session:
        return [(trials, np.isin(trials, first))]
    if "session" not in ds.variables:
        raise ValueError(
            "by_session needs a 'session' coordinate along trial. Load a list of files."
        )
    sessions, groups = np.broadcast_to(schema.values(ds, "session"), ds.sizes["trial"]), []
    for session in np.unique(sessions):
        own = trials[sessions[trials] == session]
        marks = np.isin(own, first)
        if marks.all() or not marks.any():
            raise ValueError(
                f"Session {session} lacks one of the two conditions. Leave it out, or use "
                "by_session=False."
            )
        groups.append((own, marks))
    return groups


def _mean_over_sessions(sessions: list[tuple[Relabelling, Array, Array]], rows: Array) -> Array:
    """Each session comes with its marks and its observed map."""
    ends, found = np.cumsum([len(marks) for _, marks, _ in sessions]), []
    for (part, marks, observed), firsts in zip(sessions, np.split(rows, ends[:-1], 1), strict=True):
        maps = part.maps(firsts)
        # The observed labelling, drawn again, must tie with itself even in single precision.
        maps[(firsts == marks).all(axis=1)] = observed
        if not isinstance(part, LogContrast):  # whose choice of c0 is not symmetric
            maps[(firsts != marks).all(axis=1)] = -observed
        found.append(maps)
    return np.asarray(np.mean(found, axis=0))
