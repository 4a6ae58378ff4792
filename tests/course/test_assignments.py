import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from meg_nb.cli import main
from tests.course.kernel import ROOT, shared_kernel

# For each assignment: its automatic points, and a slip that a student could well make.
ASSIGNMENTS = {
    "lcmv_filter": (15, "np.linalg.solve(cov, field)\n    return", "field\n    return"),
    "choose_a_covariance": (14, "differences.std(ddof=1)", "np.std(first, ddof=1)"),
    "detection_limit": (15, "1 - alpha)", "0.5)"),
    "mystery": (14, "found.y, found.z])", "found.y, found.z])[:n_components]"),
    "epochs_to_report": (14, "found.peak_latency.values", "found.peak_latency.values + 0.1"),
}


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course")
    (folder / "course_secret.txt").write_text("secret")
    assert not main(["course", str(folder), "--students", "copier"])
    return folder


@pytest.fixture(scope="module")
def run():
    with shared_kernel() as run:
        yield run


def points(cell):
    return cell.metadata.get("nbgrader", {}).get("points", 0)


def attempt(cells):
    """Copies that may fail, as under nbgrader."""
    tags = {"tags": ["raises-exception"]}
    return [new_code_cell(cell.source, metadata=cell.metadata | tags) for cell in cells]


def score(cells):
    return sum(points(c) for c in cells if all(out.output_type != "error" for out in c.outputs))


@pytest.mark.parametrize("name", ASSIGNMENTS)
def test_only_ones_own_right_answers_earn_the_points(name, course, run):
    automatic, right, wrong = ASSIGNMENTS[name]
    notebook = nbformat.read(course / "source" / name / f"{name}.ipynb", as_version=4)
    assert sum(map(points, notebook.cells)) == 20
    model = [cell for cell in notebook.cells if cell.cell_type == "code"]
    given = [cell for cell in model if cell.metadata.nbgrader.locked]
    (at,) = (number for number, cell in enumerate(model) if right in cell.source)
    check = next(number for number in range(at, len(model)) if points(model[number]))
    slip = attempt(model[at : check + 1])
    slip[0].source = slip[0].source.replace(right, wrong)
    # The copier keeps every function and number of the model, and gets data of their own.
    copier = attempt([new_code_cell('student = "copier"'), *given])
    blank = attempt([new_code_cell("%reset -f"), *given])
    notebook.cells = [*model, *slip, *attempt(model[at:check]), *copier, *blank]
    run(notebook, course / "source" / name)
    assert (score(model), score(slip), score(blank)) == (automatic, 0, 0)
    assert score(copier) <= 3  # a count or a ratio can agree by chance


def nbgrader(folder, *arguments):
    tools = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, "-m", "nbgrader", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": tools}, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr


def the_manuals_assignment():
    """The script that makes its files, and its notebook."""
    page = (ROOT / "docs" / "own_assignment.md").read_text(encoding="utf-8")
    script, *sources = re.findall(r"(?ms)^```py\n(.*?)^```", page)
    cells = []
    for number, source in enumerate(sources):
        solution, grade = "BEGIN SOLUTION" in source, "HIDDEN TESTS" in source
        kind = {"solution": solution, "grade": grade, "locked": not solution, "task": False}
        kind |= {"grade_id": f"cell_{number}", "schema_version": 3} | (
            {"points": 5} if grade else {}
        )
        cells.append(new_code_cell(source, metadata={"nbgrader": kind}))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return script, new_notebook(cells=cells, metadata={"kernelspec": kernel})


def test_real_nbgrader_releases_all_and_marks_the_manuals_example(course, tmp_path, monkeypatch):
    course = shutil.copytree(course, tmp_path / "course")
    monkeypatch.chdir(course)
    script, notebook = the_manuals_assignment()
    exec(script.replace('"ab123", "cd456"', '"copier"'), {})
    Path("source/strength").mkdir()
    # None of these may cost a point: capitals, a warning in the check, and figures of any kind.
    notebook.cells[0].source = notebook.cells[0].source.replace('"example"', '"Example"')
    notebook.cells[-1].source += (
        "\nimport numpy, plotly.express as px\nnumpy.ones(1) / 0"
        "\npx.scatter_3d(x=[1], y=[1], z=[1]).show()\npx.line(y=[1, 2])"
    )
    nbformat.write(notebook, "source/strength/strength.ipynb")
    nbgrader(course, "generate_assignment", "*")
    for name in [*ASSIGNMENTS, "strength"]:
        released = Path("release", name, f"{name}.ipynb").read_text(encoding="utf-8")
        assert "BEGIN SOLUTION" not in released
        assert "HIDDEN TESTS" not in released
    assert not [*Path("release").rglob("*truth*"), *Path("release").rglob("*secret*")]
    for student in ("example", "copier"):  # who hands in the other's notebook, identifier and all
        shutil.copytree("source/strength", Path("submitted", student, "strength"))
    nbgrader(course, "autograde", "strength")
    nbgrader(course, "export")
    with Path("grades.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["assignment"] == "strength"]
    assert {row["student_id"]: float(row["score"]) for row in rows} == {"example": 5, "copier": 0}
    *_, check = nbformat.read("autograded/example/strength/strength.ipynb", as_version=4).cells
    assert "divide by zero" in check.outputs[0].text
    assert "image/png" in check.outputs[-1].data
