import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import meg_nb as mn

NAMES = ["Süd", "Nord", "Ost", "West"]
TIMES = np.arange(-4, 8) / 200
DATA = np.random.default_rng(0).normal(size=(4, 12)).round(5)
PLACES = np.array([[0.04, 0.0, 0.06], [-0.03, 0.01, 0.05]])
FIELDS = np.random.default_rng(1).normal(size=(4, 2, 3)).round(5)


def text(rows, separator=",", decimal=".", newline="\n"):
    cells = [[c if isinstance(c, str) else str(c).replace(".", decimal) for c in r] for r in rows]
    return "".join(separator.join(row) + newline for row in cells)


def write(folder, name, rows):
    (folder / name).write_text(text(rows), encoding="utf-8")
    return folder / name


@given(
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    heading=st.sampled_from(["time", "TIME", " Time (s) ", "time_ms"]),
    title=st.sampled_from([[], [["Recording of 3 May"], []]]),
    turned=st.booleans(),
    gap=st.integers(0, 5),
    unit=st.sampled_from([1, 1e-13]),
)
def test_tables_as_people_save_them(
    tmp_path_factory, dialect, encoding, newline, heading, title, turned, gap, unit
):
    times = (1000 if "ms" in heading else 1) * TIMES
    rows = [
        [heading, *times],
        *([name, *row] for name, row in zip(NAMES, unit * DATA, strict=True)),
    ]
    rows = rows if turned else list(zip(*rows, strict=True))
    rows.insert(gap, [""] * len(rows[0]))
    path = tmp_path_factory.mktemp("table") / "data.csv"
    path.write_bytes(text(title + rows, *dialect, newline).encode(encoding))
    ds = mn.load(path)
    assert ds.sensor.values.tolist() == NAMES
    np.testing.assert_allclose(ds.time, TIMES)
    np.testing.assert_array_equal(ds.data[:, :, 0], unit * DATA)


@given(st.binary(max_size=200) | st.text('time,;.\t\n 012ab-"', max_size=80).map(str.encode))
def test_any_bytes_give_data_or_an_error_that_names_the_file(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("table") / "odd.csv"
    path.write_bytes(content)
    try:
        mn.validate(mn.load(path))
    except ValueError as error:
        assert "odd.csv" in str(error)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,S\xfcd,b\n0,1,2\n0.01,2,1\n".encode("cp1252"), "line 1.*encoding="),
        (b"time;a;b\n0;1,234;2\n1;2;1\n", "'1,234'.*decimal="),
        (b"time,a,b\n0,1,2\n0.01,,1\n0.02,1,3\n", "line 3 has an empty cell"),
        (b"time,a,b\n0,1,2\n0.01,n/a,1\n0.02,1,3\n", "line 3 has 'n/a'"),
        (b"time,a,b\n0,1,2\n5,2,1\n10,1,3\n", "milliseconds"),
        (b"time,a,b\n0,1,2\n.01,2,1\n.02,1,3\n.05,1,1\n", "missing or repeated rows"),
        (b"time (s),a,b\nms,fT,fT\n0,1,2\n1,2,1\n", "has the unit 'ms' under it"),
        (b"time,a,b\nms,uV,uV\n0,1,2\n1,2,1\n", "'uV' is no magnetic"),
        (b"time,a,b\nms,fT,\n0,1,2\n1,2,1\n", "others none"),
        (b"time,a,b\nn/a,n/a,n/a\n0,1,2\n0.01,2,1\n", "line 2 has 'n/a'"),
        (b"1,2,3\n4,5,7\n", "sensors_in="),
        (b"time,a,a\n0,1,2\n0.01,2,1\n", "names repeat"),
    ],
)
def test_doubt_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        mn.load(tmp_path / "data.csv")


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("form", ["{}", "[{}]", "({})"])
def test_a_row_of_units(tmp_path, turned, form):
    stated = [form.format(unit) for unit in ("ms", "fT", "pT", "fT/cm", "T/m")]
    rows = [["time", *NAMES], stated, *np.column_stack([1000 * TIMES, DATA.T])]
    ds = mn.load(write(tmp_path, "d.csv", zip(*rows, strict=True) if turned else rows))
    np.testing.assert_allclose(ds.time, TIMES)
    np.testing.assert_allclose(ds.data[:, :, 0], DATA * [[1e-15], [1e-12], [1e-13], [1]])
    assert ds.sensor_type.values.tolist() == ["mag", "mag", "grad", "grad"]


def test_rows_of_units_in_the_other_tables(tmp_path):
    data = write(tmp_path, "d.csv", [["time", *NAMES], *np.column_stack([TIMES, DATA.T])])
    rows = [[*(100 * PLACES[v]), "xyz"[o], *FIELDS[:, v, o]] for v in (0, 1) for o in (0, 1, 2)]
    header = [[*"xyz", "orientation", *NAMES], ["cm"] * 3 + [""] + ["fT/nAm"] * 4]
    sensors = [["name", *"xyz"], ["-", "mm", "mm", "mm"], *([n, 100, 0, 50] for n in NAMES)]
    ds = mn.from_files(
        data,
        leadfield=write(tmp_path, "l.csv", header + rows),
        sensor_positions=write(tmp_path, "s.csv", sensors),
        events=write(tmp_path, "e.csv", [["onset", "condition"], ["msec", ""], [20, "b"]]),
        epoch=(-0.005, 0.01),
    )
    np.testing.assert_allclose(ds.leadfield, 1e-6 * FIELDS)
    np.testing.assert_allclose(np.transpose([ds.x, ds.y, ds.z]), PLACES)
    np.testing.assert_allclose(ds.sensor_position[0], [0.1, 0, 0.05])
    np.testing.assert_array_equal(ds.data[:, :, 0], DATA[:, 7:11])


def test_a_column_of_notes_is_named_and_left_out(tmp_path):
    rows = [
        ["time", "Su\u0308d", "notes", "b"],
        [0, 1, "fine", 2],
        [0.01, 3, "", 1],
        [0.02, 2, "", 5],
    ]
    with pytest.warns(mn.MegWarning, match="no numbers stand under 'notes'"):
        ds = mn.load(write(tmp_path, "d.csv", rows))
    assert ds.data.sel(sensor="Süd").values.ravel().tolist() == [1, 3, 2]


def test_lead_field_sensors_and_events_from_tables(tmp_path):
    data = write(tmp_path, "d.csv", [["time", *NAMES], *np.column_stack([TIMES, DATA.T])])
    rows = [
        [*(1000 * PLACES[v]), axis, *FIELDS[::-1, v, o]]
        for v in range(2)
        for o, axis in enumerate("XYZ")
    ]
    header = ["X (mm)", "Y (mm)", "Z (mm)", "Orientation", *NAMES[::-1]]
    sensors = [[name.upper(), 10, i, 5] for i, name in enumerate(NAMES)][::-1]
    ds = mn.from_files(
        data,
        leadfield=write(tmp_path, "l.csv", [header, *rows]),
        sensor_positions=write(tmp_path, "s.csv", [["name", "x_cm", "y_cm", "z_cm"], *sensors]),
        events=write(tmp_path, "e.csv", [["onset", "condition"], [-0.01, "a"], [0.02, "b"]]),
        epoch=(-0.005, 0.01),
    )
    np.testing.assert_array_equal(ds.leadfield, FIELDS)
    np.testing.assert_allclose(np.transpose([ds.x, ds.y, ds.z]), PLACES)
    np.testing.assert_allclose(ds.sensor_position[:, 1], np.arange(4) / 100)
    np.testing.assert_array_equal(ds.data.sel(trial=ds.condition == "b")[:, :, 0], DATA[:, 7:11])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_array_files(tmp_path, suffix):
    arrays = {"data": DATA, "times": TIMES, "leadfield": FIELDS, "positions": PLACES}
    arrays["sensors"] = ["a", "bb", "c", "d"]
    path = tmp_path / f"course.{suffix}"
    np.savez(path, **arrays) if suffix == "npz" else savemat(path, arrays)
    assert mn.load(path).identical(mn.from_arrays(**arrays))


def test_pickled_arrays_are_never_run(tmp_path):
    np.savez(tmp_path / "a.npz", data=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match=r"a\.npz"):
        mn.load(tmp_path / "a.npz")


def test_units_and_frames(small):
    places, fields = np.transpose([small.x, small.y, small.z]), small.leadfield.values
    plain = {"data": small.data.values, "times": small.time.values, "leadfield": fields}
    for scale, unit in ((100, "cm"), (1000, "mm")):
        with pytest.raises(ValueError, match=f"length_unit='{unit}'"):
            mn.from_arrays(**plain, positions=scale * places)
    with pytest.raises(ValueError, match="time_unit='ms'"):
        mn.from_arrays(small.data, 1000 * small.time)
    ctf = plain | {"leadfield": fields[..., [1, 0, 2]] * [1, -1, 1]}
    ctf["positions"] = 100 * places[:, [1, 0, 2]] * [1, -1, 1]
    with pytest.warns(mn.MegWarning, match="frame='ctf'"):
        mn.from_arrays(**ctf, length_unit="cm")
    ds = mn.from_arrays(**ctf, length_unit="cm", frame="ctf")
    np.testing.assert_allclose(ds.x, small.x, atol=1e-12)
    np.testing.assert_allclose(ds.leadfield, fields)
