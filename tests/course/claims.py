"""What each tutorial says the student will see. Each function gets its notebook's variables."""

import numpy as np

import meg_nb as mn
from meg_nb.schema import positions


def misses_mm(result, signed=False):
    values = result.activity.values
    peak = positions(result)[np.nanargmax(np.abs(values) if signed else values)]
    return 1000 * np.linalg.norm(positions(result, "true_") - peak, axis=1)


def height(result):
    return float(result.activity.max() / result.activity.median())


def tutorial_01(result, sources, error_mm, **_):
    assert misses_mm(result).min() < 12
    assert (sources.n_sources, error_mm < 8) == (2, True)


def tutorial_02(curves, moment, size, shares, voxel, strengths, **_):
    np.testing.assert_allclose([curves[0].field.max(), curves[3].field.max()], [700, 140], 0.1)
    assert abs(moment[1] - 27e-9) < 1e-9
    assert strengths[2] < 1e-6 * strengths[0]
    assert size[voxel] < size.max() < 2
    assert (shares.argmin(), shares.min() < 0.01) == (voxel, True)


def tutorial_03(power, result, study, **_):
    assert misses_mm(result).min() < 1 < 30 < misses_mm(power).min()
    none, good, excessive = study.bias.mean("repetition").values[0]
    assert good < 0.005 < none < excessive


def tutorial_04(tab, sam, study, ljung_box, noise, wave, **_):
    assert height(sam) < 1.2 < 20 < height(tab)
    assert ljung_box(noise + 0.3 * wave) > 10 * ljung_box(noise)
    white, coloured = study.bias.mean("repetition").values
    assert white[0] < white[1] < 0.02 < coloured.min()


def tutorial_05(screened, result, p_fwe, **_):
    assert screened.selected.sum() < 10
    assert misses_mm(result)[1] < 1
    assert p_fwe == 0.01
    assert (result.p_fwe <= 0.05).sum() > 100
    assert mn.peaks(result, variable="adjusted", n=3).p_fwe[1:].min() > 0.2


def tutorial_06(counts, rules, count, **_):
    assert [counts[snr][rule] for snr in (1, 0.001) for rule in ("spe", "mdl")] == [4, 4, 0, 0]
    assert 24 < counts[1]["pca"] < counts[0.001]["pca"]
    assert rules.pop("auto") == 0 < min(rules.values())
    assert count.n_sources == 2


def tutorial_07(maps, shares, found, **_):
    assert height(maps["Identical"]) < 1.5 < 5 < height(maps["Independent"])
    np.testing.assert_allclose(shares, [0.75, 0], atol=0.01)
    assert (found.attrs["n_components"], found.n_sources) == (1, 2)
    assert mn.localisation_bias(found).max() < 0.005


def tutorial_08(clean, sources, apart_mm, folder, **_):
    assert all(part in clean.attrs["cleaning"] for part in ("MEG 2443", "trial 10", "blinks"))
    assert "heartbeats" in sources.attrs["note"]
    table = mn.to_table(sources)
    assert table.region[0].startswith("left")
    assert table.region[0].endswith("temporal")
    assert abs(table.peak_latency[0] - 0.09) < 0.01
    assert table.region[1].startswith("right")
    assert table.region[1].endswith("temporal")
    assert np.linalg.norm(table[["x_mm", "y_mm", "z_mm"]] - (50, 14, 65), axis=1).min() < 20
    assert table.y_mm.max() < 50
    assert apart_mm < 15
    assert "Own MRI" in (folder / "report.html").read_text(encoding="utf-8")


def tutorial_09(change, peaks, left_latency, **_):
    assert misses_mm(change, signed=True)[0] < 12
    assert -6 < change.activity.min() < -2
    assert change.p_fwe.min() <= 0.05
    np.testing.assert_allclose(peaks.time, [left_latency - 0.08, 0.19], atol=0.015)


def tutorial_10(miss, white, learned, rows, broken, own_scan, inverse, mended, masked, found, **_):
    assert miss(learned) < 10 < 70 < miss(white)
    stale, fresh = rows.values()
    assert abs(stale["z error (mm)"] + 15) < 3 > abs(fresh["z error (mm)"])
    assert abs(stale["goodness of fit (%)"] - fresh["goodness of fit (%)"]) < 3
    assert miss(own_scan(inverse)) < 15 < 30 < miss(broken)
    assert (mended.attrs["rank"], miss(mended) < 10) == (99, True)
    assert misses_mm(masked)[2] < 1
    assert (found.n_sources, found.attrs["n_components"]) == (3, 2)


def tutorial_11(group, motor, p_value, test, **_):
    peaks = mn.peaks(group, n=3)
    assert np.linalg.norm(peaks[["mni_x", "mni_y", "mni_z"]].values[0] / 1000 - motor) < 0.012
    assert peaks.p_fwe[0] <= 0.05 < peaks.p_fwe[1:].min()
    assert p_value == 2 / 1024
    assert test.activity > 0
    assert test.p_fwe > 0.05


def tutorial_12(ds, result, false_alarms, shifted, **_):
    assert "larger for deviant" in result.attrs["answer"]
    assert np.linalg.norm(positions(result, "peak_")[0] - positions(ds, "true_")[0]) < 0.015
    assert false_alarms > 0.4
    assert "later for deviant" in shifted.attrs["answer"]
    low, high = shifted.latency_difference_interval[int(shifted.peak_source[0])]
    assert low < 0.024 < high


def tutorial_13(ds, found, weakest, meg, fits, **_):
    assert 0.003 < np.linalg.norm(positions(found) - positions(ds, "true_")) < 0.025
    assert weakest > 0.4
    assert np.linalg.cond(meg) > 1e6
    sizes = {name: abs(fit.peak_moment.values).max(initial=0) for name, fit in fits.items()}
    assert sizes["MEG"] < 20e-9 < 30e-9 < sizes["EEG"] < 80e-9
