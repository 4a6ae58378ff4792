import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.cli import main
from meg_nb.course import check_close, check_mystery, mystery, mystery_answer
from meg_nb.schema import positions

# For each assignment: its automatic points, and a slip that a student could well make.
ASSIGNMENTS = {
    "lcmv_filter": (15, "np.linalg.solve(cov, field)\n    return", "field\n    return"),
    "choose_a_covariance": (14, "differences.std(ddof=1)", "np.std(first, ddof=1)"),
    "detection_limit": (15, "1 - alpha)", "0.5)"),
    "mystery": (14, "found.y, found.z])", "found.y, found.z])[:n_components]"),
}


def nbgrader(folder, *arguments):
    tools = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, "-m", "nbgrader", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": tools}, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr


@pytest.mark.parametrize("name", ASSIGNMENTS)
def test_real_nbgrader_tells_right_from_wrong(tmp_path, name):
    points, right, wrong = ASSIGNMENTS[name]
    assert not main(["course", str(tmp_path), "--students", "blank", "wrong"])
    nbgrader(tmp_path, "generate_assignment", name)
    released = (tmp_path / "release" / name / f"{name}.ipynb").read_text(encoding="utf-8")
    assert "BEGIN SOLUTION" not in released
    assert "HIDDEN TESTS" not in released
    for student, origin in (("example", "source"), ("blank", "release"), ("wrong", "source")):
        shutil.copytree(tmp_path / origin / name, tmp_path / "submitted" / student / name)
    path = tmp_path / "submitted" / "wrong" / name / f"{name}.ipynb"
    notebook = nbformat.read(path, as_version=4)
    assert sum(right in cell.source for cell in notebook.cells) == 1
    for cell in notebook.cells:
        cell.source = cell.source.replace(right, wrong).replace('"example"', '"wrong"')
    nbformat.write(notebook, path)
    nbgrader(tmp_path, "autograde", name)
    nbgrader(tmp_path, "export")
    with (tmp_path / "grades.csv").open() as file:
        rows = list(csv.DictReader(file))
    scores = {row["student_id"]: float(row["score"]) for row in rows}
    assert (scores["example"], scores["blank"], float(rows[0]["max_score"])) == (points, 0, 20)
    assert 0 < scores["wrong"] < points


def test_a_mystery_is_personal_repeatable_and_holds_no_truth():
    ds = mystery("ab123", "secret")
    assert ds.identical(mystery("ab123", "secret"))
    assert not ds.data.equals(mystery("ab124", "secret").data)
    assert not ds.data.equals(mystery("ab123", "another").data)
    assert not [name for name in [*ds.variables, *ds.attrs] if "true" in name or "seed" in name]
    with pytest.raises(ValueError, match="course secret"):
        mystery_answer("ab123")


def test_the_answers_of_a_running_course_never_change():
    answer = mystery_answer("ab123", "secret")
    assert (answer.faulty_sensor, answer.frequency.values.tolist()) == (
        "MEG 1741",
        [14, 14, 18, 30],
    )
    np.testing.assert_allclose(positions(answer)[0], [0.0339, -0.0362, 0.0671], atol=1e-4)


def test_feedback_names_the_mistake_and_no_answer(monkeypatch):
    right = np.array([[7.25, 3.5, 1.75]])
    for answer, message in [
        (None, "return"),
        (right.T, "transposed"),
        (-right, "sign"),
        (1e3 * right, "constant factor"),
        (1 / right, "upside down"),
        (right + 1, "definition"),
        (np.nan * right, "NaN"),
    ]:
        with pytest.raises(AssertionError, match=message) as caught:
            check_close("It", answer, right)
        assert "7.25" not in str(caught.value)
    with pytest.raises(AssertionError):
        check_close("It", 2e-26, 1e-26)
    places = positions(mystery_answer("a", "s"))
    check_mystery("a", "places", places[::-1] + 0.003, "s")
    for answer, message in [
        (1000 * places, "metres"),
        (places[1:], "not all"),
        (places[[0, 0, 1, 2]], "same source"),
        (places + 0.02, "no source within"),
    ]:
        with pytest.raises(AssertionError, match=message):
            check_mystery("a", "places", answer, "s")
    monkeypatch.setenv("NBGRADER_EXECUTION", "autograde")
    with pytest.raises(AssertionError, match="not yours"):
        check_mystery("a", "places", places, "s")


def test_the_commands_overwrite_nothing(tmp_path, capsys):
    tutorials, course = tmp_path / "tutorials", tmp_path / "course"
    commands = [["notebooks", str(tutorials), "--no-open"], ["course", str(course)]]
    assert not any(map(main, commands))
    assert len(list(tutorials.iterdir())) == 8
    edited = [next(tutorials.iterdir()), course / "source" / "mystery" / "mystery.ipynb"]
    for path in edited:
        path.write_text("mine")
    secret = (course / "course_secret.txt").read_text()
    assert not any(map(main, [commands[0], [*commands[1], "--students", "late"]]))
    assert [path.read_text() for path in edited] == ["mine", "mine"]
    late = mn.load(course / "source" / "mystery" / "recordings" / "late.nc")
    assert late.identical(mystery("late", secret))
    assert main([*commands[1], "--students", "../up"]) == 1
    (course / "course_secret.txt").unlink()
    assert main(commands[1]) == 1
    assert "Restore it" in capsys.readouterr().err
