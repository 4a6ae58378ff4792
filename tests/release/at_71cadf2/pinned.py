"""The calls whose numbers later releases keep. Each group is a test of its own.

The groups whose names end in `through_own_filter` offer no choice of loading, so they move if
the automatic one is corrected. In all the others, every choice is explicit.
"""

from itertools import product

import numpy as np

import meg_nb as mn
from tests.release.at_71cadf2.program import BAND, WINDOWS, people_like
from tests.release.at_4368e09.pinned import EXPLICIT, INDICES, SCHEMES
from tests.release.at_4368e09.program import ACTIVE, LEFT, RIGHT
from tests.release.releases import SECOND

METHODS = ("lcmv", "dics")
SIDES = ("two-sided", "greater", "less")
NORMS = ("dspm", "sloreta")
LOADED = {"loading": 0.05, **WINDOWS}
SCAN = LOADED | EXPLICIT | {"lags": 3}
IN_BAND = {"band": BAND, "loading": 0.05, "active": ACTIVE}
TEST = {"permutations": 39, "seed": 1}
P_VALUES = ("p", "p_fwe", "null_maximum")
WAVELETS = {"frequencies": [12, 20], "cycles": 2, "baseline": (-0.25, -0.15)}


def _few(ds):
    return ds.isel(voxel=slice(0, None, 8))


def _each(label, result, *names):
    for name in names:
        yield f"{label} {name}", result[name]


def _thinned(values, *dims):
    return values.isel(dict.fromkeys(dims, slice(0, None, 8)))


def power_change_maps(ds):
    for method, power in product(METHODS, ("total", "induced")):
        for measure in ("db", "percent", "pseudo_t"):
            options = {"method": method, "power": power, "measure": measure}
            result = mn.power_change(_few(ds), BAND, **options, **LOADED)
            yield f"{method} {power} {measure}", result.activity
        yield from _each(f"{method} {power}", result, "power", "baseline_power", "direction")
    unequal = {"active": ACTIVE, "baseline": (-0.25, -0.01), "condition": "b", "rank": 28}
    for method in METHODS:
        result = mn.power_change(_few(ds), "beta", method=method, loading=0.2, **unequal)
        yield f"{method} unequal windows", result.activity


def power_change_permutations(ds):
    for method, side in product(METHODS, SIDES):
        result = mn.power_change(_few(ds), BAND, method=method, alternative=side, **TEST, **LOADED)
        yield from _each(f"{method} {side}", result, *P_VALUES)


def _contrast(ds, **options):
    return mn.contrast(_few(ds), "b", "a", progress=False, **options)


def band_contrast_maps(ds):
    for by_session in (False, True):
        result = _contrast(ds, by_session=by_session, **IN_BAND)
        assert result.attrs["filters"] == "common"
        yield f"by_session={by_session}", result.activity


def band_contrast_permutations(ds):
    for side, by_session in product(SIDES, (False, True)):
        result = _contrast(ds, alternative=side, by_session=by_session, **TEST, **IN_BAND)
        yield from _each(f"{side} by_session={by_session}", result, "adjusted", *P_VALUES)


def band_contrasts_of_a_named_index(ds):
    for common in (False, True):
        result = _contrast(ds, band=BAND, index="sam", common_filter=common, **SCAN)
        yield f"common_filter={common}", result.activity


def common_filter_contrasts(ds):
    for index in ("lcmv", "sam", "tab"):
        result = _contrast(ds, index=index, common_filter=True, **TEST, **SCAN)
        yield from _each(index, result, "activity", "adjusted", *P_VALUES)


def separate_filter_contrasts(ds):
    for side in SIDES:
        result = _contrast(ds, alternative=side, **TEST, **SCAN)
        yield from _each(side, result, "activity", "adjusted", *P_VALUES)
    options = {"index": "sam", "covariance": "hard", "c0": 1, "by_session": True}
    result = _contrast(ds, **options, **TEST, **SCAN)
    yield from _each("sessions", result, "activity", "adjusted", *P_VALUES)


def _scans(ds):
    for index in (*INDICES, *NORMS):
        yield index, mn.scan(ds, index, **SCAN), index not in ("sam", "tab")


def filters(ds):
    for index, result, has_vector in _scans(ds):
        yield from _each(index, mn.filters(ds, result, at=LEFT), "weights", "direction")
        if has_vector:
            yield f"{index} vector", mn.filters(ds, result, at=LEFT, vector=True).weights


def time_courses(ds):
    for index, result, has_vector in _scans(ds):
        yield index, _thinned(mn.time_courses(ds, result, at=[LEFT, RIGHT]).moment, "time")
        single = mn.time_courses(ds, result, at=RIGHT, vector=has_vector, average=False)
        yield f"{index} trials", _thinned(single.moment, "time").isel(trial=5)


def normalised_minimum_norms(ds):
    for index, trials in product(NORMS, SCHEMES):
        result = mn.scan(_few(ds), index, noise="full", trials=trials, **LOADED)
        yield from _each(f"{index} {trials}", result, "activity", "power")


def scans_over_time(ds):
    for index, trials in product((*INDICES, *NORMS), SCHEMES):
        options = SCAN | {"trials": trials, "window": 0.2, "step": 0.2}
        yield from _each(
            f"{index} {trials}", mn.scan_over_time(_few(ds), index, **options), "activity", "time"
        )


def band_over_time(ds):
    options = {"window": 0.2, "step": 0.1, "loading": 0.05, "baseline": WINDOWS["baseline"]}
    yield from _each("beta", mn.scan_over_time(_few(ds), band=BAND, **options), "activity", "time")


def _time_frequency(ds, at):
    kinds = product(("total", "phase_locked", "induced"), ("db", "percent", "absolute"))
    for power, measure in kinds:
        result = mn.time_frequency(ds, at, power=power, measure=measure, **WAVELETS)
        yield f"{power} {measure}", _thinned(result.power, "time")[..., :2]


def time_frequency_at_sensors(ds):
    yield from _time_frequency(ds, "sensors")


def time_frequency_through_own_filter(ds):
    yield from _time_frequency(ds, [LEFT, RIGHT])


def power_spectrum_through_own_filter(ds):
    result = mn.power_spectrum(_few(ds), (5, 40), ACTIVE, resolution=5)
    yield from _each("spectrum", result, "power", "activity", "frequency")


def to_template(ds):
    for name, smooth in product(("power_change", "scan_over_time"), (0, 0.03)):
        result = mn.to_template(SECOND.opened(name), 0.03, smooth=smooth)
        yield f"{name} {smooth}", result.activity
    yield from _each("grid", result, "x", "y", "z")


def _designs():
    maps = SECOND.opened("maps")
    # Weaker, so that not every p is the least possible.
    maps["activity"] = maps.activity.copy(data=maps.activity - 0.7 * maps.activity.mean("subject"))
    first, second = maps.isel(subject=slice(14)), maps.isel(subject=slice(14, None))
    shifted = second.assign(activity=second.activity.copy(data=second.activity.values[:, ::-1]))
    yield "one group", first, {}
    yield "two groups", first, {"versus": shifted}
    again = maps.assign(activity=maps.activity.copy(data=maps.activity.values[::-1, ::-1]))
    yield "paired", maps, {"versus": again, "paired": True}


def _group_tests(names, step, **options):
    for (design, maps, others), side in product(_designs(), SIDES):
        result = mn.group_test(maps, 99, 1, alternative=side, **others, **options)
        yield from _each(f"{design} {side}", result.isel(voxel=slice(0, None, step)), *names)


def group_maximum_statistic(ds):
    yield from _group_tests(("activity", "t", "p", "p_fwe"), 3, cluster_p=None)


def group_clusters(ds):
    yield from _group_tests(("p_cluster",), 1, cluster_p=0.2)


def group_of_all_arrangements(ds):
    result = mn.group_test(SECOND.opened("maps").isel(subject=slice(7)), 1000, 1, cluster_p=0.05)
    yield from _each("seven", result, "p", "p_fwe", "p_cluster")


def group_over_time(ds):
    moving = mn.to_template(SECOND.opened("scan_over_time"), 0.03)
    maps = people_like(moving)
    versus = maps.isel(subject=slice(12, None))
    versus = versus.assign(activity=versus.activity.copy(data=versus.activity.values[..., ::-1]))
    result = mn.group_test(maps.isel(subject=slice(12)), 99, 1, versus=versus, cluster_p=0.05)
    yield from _each("two groups", result.isel(voxel=slice(0, None, 3)), "t", "p_fwe", "p_cluster")


def group_of_ranks(ds):
    maps = people_like(mn.to_template(SECOND.opened("scan"), 0.03), 14, spread=0.15)
    maps["activity"] = maps.activity.copy(data=np.exp(maps.activity.values))
    yield from _each("scans", mn.group_test(maps, 99, 1), "activity", "t", "p", "p_fwe")


def fits_at_fixed_places(ds):
    for noise, trials in product(("diagonal", "full"), SCHEMES):
        result = mn.fit_sources(ds, add_place=[LEFT, RIGHT], noise=noise, trials=trials, **WINDOWS)
        yield from _each(f"{noise} {trials}", result, "x", "y", "z", "direction")
        yield f"{noise} {trials} moment", _thinned(result.moment, "time")
    fields = mn.source_fields(ds, result)
    yield "modelled", _thinned(fields.modelled, "sensor", "time")


def students(ds):
    # Digit by digit, since a seed must be kept to its last digit.
    yield "seed", [int(digit) for digit in str(mn.course.student_seed("ada", "depth"))]


GROUPS = (
    power_change_maps,
    power_change_permutations,
    band_contrast_maps,
    band_contrast_permutations,
    band_contrasts_of_a_named_index,
    common_filter_contrasts,
    separate_filter_contrasts,
    filters,
    time_courses,
    normalised_minimum_norms,
    scans_over_time,
    band_over_time,
    time_frequency_at_sensors,
    time_frequency_through_own_filter,
    power_spectrum_through_own_filter,
    to_template,
    group_maximum_statistic,
    group_clusters,
    group_of_all_arrangements,
    group_over_time,
    group_of_ranks,
    fits_at_fixed_places,
    students,
)
