"""Permutation tests across people."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.groups.covariates import Covariates
from meg_nb.groups.labels import facts_of
from meg_nb.groups.samples import read_samples
from meg_nb.groups.t_statistics import Design, OneSample, Regression, TwoSamples, equivalent_t
from meg_nb.groups.trial_counts import warn_if_unequal
from meg_nb.head.geometry import voxel_spacing
from meg_nb.permutations.arrangements import check_permutations
from meg_nb.permutations.clusters import Clustering
from meg_nb.permutations.engine import ALTERNATIVES, LEVEL, PermutationTest
from meg_nb.readout.peaks import peaks
from meg_nb.support.checks import (
    Array,
    check_choice,
    check_number,
    settle_seed,
    warn,
)
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import worded

_MOST_PEAKS = 20
# Without any source, the same places rank high in everyone's map, some in its top tenth.
_BAR = 0.95
_RANKED = "the voxel ranks in the top 5% of each person's own map"


def group_test(
    maps: xr.Dataset,
    permutations: int = 1000,
    seed: int | None = None,
    *,
    versus: xr.Dataset | None = None,
    paired: bool = False,
    covariate: Any = None,
    adjust: Any = None,
    alternative: str | None = None,
    cluster_p: float | None = 0.01,
    coverage: float = 0.75,
) -> xr.Dataset:
    """Test people's maps against zero, or against other maps, corrected for the whole brain.

    An index that is positive everywhere, such as that of `scan`, cannot be tested against zero.
    Alone, it is tested for where it ranks in the top 5% of each person's own map.

    Parameters
    ----------
    maps
        From `to_template`, joined along `subject`. Maps over time are corrected over time too.
    permutations
        How many random sign flips or regroupings to make; all, if there are no more.
    seed
        For those; the result records the one used.
    versus
        The maps of another group; or with `paired`, of the same people in another condition.
    paired
        Test each person's difference. People are matched by their `subject` labels, if any.
    covariate
        A number for each person, such as a score, to test the maps' slope on it instead. Give a
        list in the order of the maps, then of a second group; a dict or pandas Series by
        `subject`; or the name of a coordinate along `subject`.
    adjust
        What to hold constant, such as age, in the same forms. Text stands for categories. Give
        several as a DataFrame, a dict of lists, or a list of names.
    alternative
        "two-sided", "greater" or "less". The default is two-sided, but "greater" for the mean of
        maps of `difference`, which only grow with a difference.
    cluster_p
        A voxel joins a cluster if its parametric p is below this. None leaves clusters out.
    coverage
        A voxel is tested on the people who cover it, if they are this share of each group.

    Returns
    -------
    xarray.Dataset
        Along `voxel`: `activity`, the mean, the difference of means or the slope; `t`; `p`;
        `p_fwe`, by the maximum statistic; `p_cluster`, by the mass of its `cluster`; and
        `n_subjects`. `subject_activity(subject, voxel)` holds the people's maps. The variables
        along `peak`, such as `peak_region`, list the peaks with a corrected p of 0.05 or less.
        `attrs["tested"]` says what was tested.

    Examples
    --------
    >>> import xarray as xr
    >>> import meg_nb as mn
    >>> people = [mn.simulate(array="neuromag102", spacing=0.02, seed=i) for i in range(6)]
    >>> results = [mn.contrast(ds, "sound and light", "sound") for ds in people]
    >>> maps = xr.concat([mn.to_template(r, 0.02) for r in results], "subject")
    >>> mn.group_test(maps, seed=1).p_fwe.dims
    ('voxel',)
    """
    if isinstance(permutations, xr.Dataset):
        raise TypeError("Name the second maps: mn.group_test(maps, versus=other_maps).")
    permutations, seed = check_permutations(permutations, 1), settle_seed(seed)
    coverage = check_number("coverage, as a share of the people,", coverage, 0, 1)
    if cluster_p is not None:
        cluster_p = check_number("cluster_p", cluster_p, 0, 0.5, strict=True)
    samples = read_samples(maps, versus, paired)
    first = samples[0]
    covariates = Covariates.read(covariate, adjust, samples[:1] if paired else samples)
    design_of = partial(_design, covariates=covariates)
    dims, shape = first["activity"].dims[1:], first["activity"].shape[1:]
    groups = [one["activity"].values.reshape(one.sizes["subject"], -1) for one in samples]
    check_memory(8 * sum(g.nbytes for g in groups), "This test", "Use a larger spacing.")
    groups = [groups[0] - groups[1]] if paired else groups
    groups = [np.where(np.isfinite(group), group, np.nan).astype(float) for group in groups]
    counts = [np.isfinite(group).sum(axis=0) for group in groups]
    fewest = min(2 + covariates.count, *map(len, groups))
    needed = [max(np.ceil(coverage * len(group) - 1e-9), fewest) for group in groups]
    tested = np.all([n >= least for n, least in zip(counts, needed, strict=True)], axis=0)
    if not tested.any():
        raise ValueError(
            f"No voxel is covered by {needed[0]:.0f} of the {len(groups[0])} people. Lower "
            "coverage, or leave out those whose maps are empty."
        )
    parts = [group[:, tested] for group in groups]
    effect = design_of(parts).effect

    quantity = dict(first["activity"].attrs)
    of_mean = versus is None and covariates.name is None
    grows = of_mean and set(facts_of(first, "analysis")) == {"difference"}
    ranked = of_mean and not grows and not quantity.get("signed") and np.nanmin(parts[0]) >= 0
    # After arithmetic, as of one difference less another, the label is no longer 1.
    grows = grows and bool(first["analysis=difference"].min() == 1)
    alternative = _alternative(alternative or ("greater" if grows else None), ranked)
    if not ranked:
        span = 2 * float(covariates.tested.std().sum()) or 1.0
        warn_if_unequal(
            samples, lambda logs: design_of([logs[0] - logs[1]] if paired else logs), span
        )
    sign, two_sided = -1 if alternative == "less" else 1, alternative == "two-sided"
    parts = [_rank_scores(parts[0])] if ranked else [sign * part for part in parts]
    design = design_of(parts)
    clustering = (
        None
        if cluster_p is None
        else _clustering(design, first, tested, cluster_p / (1 + two_sided))
    )
    tally = PermutationTest(
        lambda rows: equivalent_t(design.t(rows), design.freedom),
        design.arrangements(permutations, seed, two_sided),
        "two-sided" if two_sided else "greater",
        clustering,
    ).run()
    maxima = tally.maxima
    _warn_if_too_few(maxima, permutations)

    def spread(values: Array, attrs: dict[str, Any], blank: float = np.nan) -> Any:
        whole = np.full(len(tested), blank)
        whole[tested] = values
        return dims, whole.reshape(shape), attrs

    signed = {} if ranked else {"signed": 1}
    name = quantity.get("long_name", "activity")
    title = f"{name}, {'mean' if versus is None else 'difference'}"
    if covariates.name is not None:
        title = f"{name}, slope on {covariates.name}"
        quantity |= {"units": f"{quantity['units']} per unit"} if quantity.get("units") else {}
    variables = {
        "activity": spread(effect, quantity | ({} if grows else signed) | {"long_name": title}),
        "t": spread(sign * design.t(design.observed), signed | {"long_name": "t"}),
        "p": spread(tally.p, {}),
        "p_fwe": spread(tally.p_fwe, {}),
        "n_subjects": (dims, np.sum(counts, axis=0).reshape(shape), {"long_name": "People"}),
        "null_maximum": ("permutation", maxima[1:]),
    }
    if cluster_p is not None:
        numbers, p_cluster = tally.clusters()
        variables |= {"cluster": spread(numbers, {}, 0), "p_cluster": spread(p_cluster, {})}
    test = "one-sample" if versus is None else "paired" if paired else "two-sample"
    attrs = first.attrs | {
        "kind": "group",
        "test": test,
        "tested": _in_words(test, alternative, ranked, covariates),
        "alternative": alternative,
        "permutations": len(maxima) - 1,
        "seed": seed,
        "coverage": coverage,
    }
    attrs |= {} if cluster_p is None else {"cluster_p": cluster_p}
    if versus is not None:
        attrs.pop("condition", None)
    coords = {name: c.variable for name, c in first.coords.items() if set(c.dims) & set(dims)}
    result = xr.Dataset(variables, coords, attrs)
    result = result.assign(_peak_table(result)).merge(_people(samples, paired))
    if covariates.name is None:
        return result
    values = covariates.tested.to_numpy(float)[:, 0]
    return result.assign_coords(covariate=("subject", values, {"long_name": covariates.name}))


def _design(groups: list[Array], covariates: Covariates) -> Design:
    if covariates.count:
        return Regression(groups, covariates.columns([len(group) for group in groups]))
    return OneSample(*groups) if len(groups) == 1 else TwoSamples(*groups)


def _in_words(test: str, alternative: str, ranked: bool, covariates: Covariates) -> str:
    relation = {"two-sided": "differs from", "greater": "is above", "less": "is below"}[alternative]
    held = list(covariates.adjusted)
    if covariates.name is None:
        claim = f"the mean {relation} {'zero' if test == 'one-sample' else 'that of versus'}"
    else:
        claim = f"the {'difference' if test == 'paired' else 'map'}'s slope on {covariates.name}"
        claim, held = f"{claim} {relation} zero", held + ["the group"] * (test == "two-sample")
    return (_RANKED if ranked else claim) + (f", adjusted for {', '.join(held)}" if held else "")


def _alternative(alternative: str | None, ranked: bool) -> str:
    if not ranked:
        return check_choice("alternative", alternative or "two-sided", ALTERNATIVES)
    remedy = worded(
        "To test a change, use maps of mn.power_change or mn.contrast, or give versus=.",
        page="To test a change, make the maps with a band chosen under Power change.",
    )
    if alternative not in (None, "greater"):
        raise ValueError(f"These maps are never negative, so only 'greater' is tested. {remedy}")
    warn(
        "These maps are positive with or without a source, so a test against zero would pass "
        f"everywhere. t and p test instead whether {_RANKED}. {remedy}"
    )
    return "greater"


def _rank_scores(values: Array) -> Array:
    """Normal scores of each person's ranks, which no scale or skew of the index changes."""
    from scipy.stats import norm, rankdata

    ranks = rankdata(values, axis=1, nan_policy="omit")
    counts = np.isfinite(values).sum(axis=1, keepdims=True)
    return np.asarray(norm.ppf((ranks - 0.5) / np.maximum(counts, 1)) - norm.ppf(_BAR))


def _warn_if_too_few(maxima: Array, permutations: int) -> None:
    # Two groups of one size give every labelling a mirror image, with the same maximum.
    least = np.isclose(maxima, maxima.max(), rtol=1e-9, atol=0).mean()
    if least > LEVEL:
        remedy = "more people" if len(maxima) <= permutations else "more permutations, or people"
        warn(f"No corrected p can be below {least:.2g} here. The test needs {remedy}.")


def _clustering(design: Design, maps: xr.Dataset, tested: Array, one_sided_p: float) -> Clustering:
    """Tested cells are neighbours if they share a face, or a voxel at successive times."""
    from scipy.stats import t as student

    tree = KDTree(schema.positions(maps))
    faces = tree.query_pairs(1.01 * voxel_spacing(maps), output_type="ndarray").T
    cells = np.where(tested, np.cumsum(tested) - 1, -1).reshape(tree.n, -1)
    successive = np.array([cells[:, :-1], cells[:, 1:]])
    pairs = np.hstack([cells[faces].reshape(2, -1), successive.reshape(2, -1)])
    threshold = float(student.isf(one_sided_p, design.freedom.max()))
    return Clustering(pairs[:, (pairs >= 0).all(axis=0)], threshold)


def passing(result: xr.Dataset) -> xr.DataArray:
    """Where either corrected p is small enough."""
    corrected = [name for name in ("p_fwe", "p_cluster") if name in result]
    return (result[corrected].to_array() <= LEVEL).any("variable")


def _peak_table(result: xr.Dataset) -> dict[str, Any]:
    """The mean's peaks among the voxels that pass. A cluster's p vouches only for its highest."""
    passes = passing(result)
    searched = result["activity"].where(passes | ~passes.any())
    table = peaks(result.assign(activity=searched))
    rows = {dim: result.get_index(dim).get_indexer(table[dim]) for dim in passes.dims}
    at = result.isel({dim: xr.Variable("peak", where) for dim, where in rows.items()})
    listed = at["p_fwe"].values <= LEVEL
    if "cluster" in at:
        highest = np.unique(at["cluster"].values, return_index=True)[1]
        listed[highest] |= at["p_cluster"].values[highest] <= LEVEL
    kept = np.flatnonzero(listed)[:_MOST_PEAKS]
    table, at = table.iloc[kept], at.isel(peak=kept)
    columns = dict(table.filter(["voxel", "time", "mni_x", "mni_y", "mni_z"]))
    columns |= {n: at[n] for n in ("activity", "t", "p_fwe", "p_cluster", "cluster") if n in at}
    return {
        "peak_region": ("peak", np.array(list(table["region"]), dtype=str)),
        **{f"peak_{name}": ("peak", column.to_numpy()) for name, column in columns.items()},
    }


def _people(samples: list[xr.Dataset], paired: bool) -> xr.Dataset:
    """Everyone's map; of pairs, the differences."""
    maps = [one["activity"].variable for one in samples]
    names = [one["subject"].values for one in samples]
    if paired:
        maps, names = [maps[0].copy(data=maps[0].values - maps[1].values)], names[:1]
    coords: dict[str, Any] = {"subject": names[0]}
    if len(maps) > 1:
        labels = [[str(name) for name in some] for some in names]
        if set(labels[0]) & set(labels[1]):
            labels[1] = [f"{name} (versus)" for name in labels[1]]
        sides = np.repeat(["maps", "versus"], [len(some) for some in labels])
        coords = {"subject": labels[0] + labels[1], "sample": ("subject", sides)}
    values = np.concatenate([one.values for one in maps])
    return xr.Dataset({"subject_activity": (maps[0].dims, values, maps[0].attrs)}, coords)
