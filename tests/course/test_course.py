import shutil
import warnings
from contextlib import chdir

import numpy as np
import pytest

import meg_nb as mn
from meg_nb.cli import main
from meg_nb.course import (
    check_close,
    check_exercise,
    check_mystery,
    mystery,
    mystery_answer,
    student_file,
    student_seed,
)
from meg_nb.schema import positions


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
        ([[None] * 3], "return"),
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
    assert len(list(tutorials.iterdir())) == 13
    edited = [next(tutorials.iterdir()), course / "source" / "mystery" / "mystery.ipynb"]
    edited.append(course / "handouts" / "example" / "task-epo.fif")
    for path in edited:
        path.write_text("mine")
    secret = (course / "course_secret.txt").read_text()
    assert not any(map(main, [commands[0], [*commands[1], "--students", "late"]]))
    assert [path.read_text() for path in edited] == ["mine"] * 3
    late = mn.load(course / "source" / "mystery" / "recordings" / "late.nc")
    assert late.identical(mystery("late", secret))
    assert main([*commands[1], "--students", "../up"]) == 1
    assert main([*commands[1], "--students", "LATE"]) == 1
    with chdir(shutil.copytree(course / "source" / "lcmv_filter", tmp_path / "handed_out")):
        with warnings.catch_warnings(action="error"):
            student_seed("Late", "lcmv_filter")
        with pytest.warns(mn.MegWarning, match="not on the class list"):
            student_seed("laet", "lcmv_filter")
    shutil.rmtree(course / "answers")
    assert main(commands[1]) == 1
    assert "cannot be marked" in capsys.readouterr().err
    (course / "course_secret.txt").unlink()
    assert main(commands[1]) == 1
    assert "a new secret" in capsys.readouterr().err


def test_an_exercise_answers_in_a_sentence_and_never_raises():
    slips = {"Square <it>.": 3}
    assert check_exercise(9.0, 9, slips=slips)
    for answer, message in [
        (..., "Not answered"),
        (3, "Square <it>."),
        (-9, "sign"),
        ([9, 9], "one number"),
        ([..., ...], "array of numbers"),
        ("nine", "should be a number"),
    ]:
        verdict = check_exercise(answer, 9, slips=slips)
        assert not verdict
        assert message in repr(verdict)
        assert "<it>" not in verdict._repr_html_()


def test_seeds_are_personal_and_never_change(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert student_seed("ab123", "depth") == 44575441706006201
    assert len({student_seed(*pair) for pair in [("a", "x"), ("b", "x"), ("a", "y")]}) == 3
    with pytest.raises(ValueError, match="course secret"):
        student_seed("ab123", "depth", hidden=True)
    (tmp_path / "course_secret.txt").write_text("secret\n")
    assert student_seed("ab123", "depth", hidden=True) == 66779651691826182
    monkeypatch.setenv("NBGRADER_EXECUTION", "autograde")
    with pytest.raises(AssertionError, match="not yours"):
        student_seed("ab123", "depth")


def test_capitals_in_an_identifier_cost_nothing(tmp_path, monkeypatch):
    work = tmp_path / "autograded" / "ab123" / "task"
    (work / "recordings").mkdir(parents=True)
    (work / "recordings" / "ab123.nc").touch()
    (tmp_path / "course_secret.txt").write_text("secret")
    monkeypatch.chdir(work)
    at_home, truth = student_seed("AB123", "depth"), mystery_answer("ab123")
    monkeypatch.setenv("NBGRADER_EXECUTION", "autograde")
    assert student_seed("AB123", "depth") == at_home
    assert student_seed("AB123", "depth", hidden=True) == 66779651691826182
    assert student_file("AB123", "recordings").name == "ab123.nc"
    check_mystery("AB123", "faulty_sensor", truth.faulty_sensor)
    check_close("One number in a list", [2.0], 2)


def test_grading_takes_the_teachers_file_and_not_the_one_handed_in(tmp_path, monkeypatch):
    work, kept = tmp_path / "autograded" / "a" / "task", tmp_path / "answers" / "a" / "truth.json"
    work.mkdir(parents=True)
    monkeypatch.chdir(work)
    with pytest.raises(FileNotFoundError, match="beside this notebook"):
        student_file("a", "truth.json")
    (work / "truth.json").touch()
    assert student_file("a", "truth.json").resolve().parent == work.resolve()
    (tmp_path / "course_secret.txt").write_text("secret")
    with pytest.raises(FileNotFoundError, match="meg-nb course"):
        student_file("a", "truth.json")
    kept.parent.mkdir(parents=True)
    kept.touch()
    assert student_file("a", "truth.json").samefile(kept)
