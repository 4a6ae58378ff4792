import ast
import doctest
import importlib
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest

import meg_nb as mn

ROOT = Path(mn.__file__).parent
# Imports may point to an earlier room, or stay within their own.
ROOMS = [
    ["support"],
    ["schema", "sensor_types"],
    ["head", "covariance", "signal", "permutations"],
    ["detection", "preparation"],
    ["beamformers", "counting", "dipoles"],
    ["contrasts", "dynamics", "readout", "checking"],
    ["simulation", "io"],
    ["export", "groups"],
    ["plots", "datasets"],
    ["settings"],
    ["widgets", "batch", "course"],
    ["extensions", "cli", "__main__", "__init__"],
]
FLOOR = {room: floor for floor, rooms in enumerate(ROOMS) for room in rooms}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in ROOT.rglob("*.py"):
        floor = FLOOR[path.relative_to(ROOT).parts[0].removesuffix(".py")]
        for name in imports(path):
            top, room = [*name.split("."), ""][:2]
            if top == "meg_nb" and room != "__version__":
                assert FLOOR[room] <= floor, f"{path} imports {name}"
            assert top != "plotly" or floor >= FLOOR["plots"], path
            assert top != "ipywidgets" or floor >= FLOOR["widgets"], path


def test_packages_import_in_no_circle():
    needs = defaultdict(set)
    for path in ROOT.glob("*/**/*.py"):
        package = path.relative_to(ROOT).parts[0]
        rooms = {name.split(".")[1] for name in imports(path) if name.startswith("meg_nb.")}
        needs[package] |= rooms - {package}
    TopologicalSorter(needs).prepare()  # raises, and names the circle
    assert "widgets" not in needs["batch"]


def test_no_folder_is_crowded():
    for folder in {path.parent for path in ROOT.rglob("*.py")}:
        assert len(list(folder.glob("[a-z]*.py"))) <= 15, folder


def test_heavy_libraries_load_only_when_used():
    script = """
import sys, meg_nb as mn
mn.scan, mn.count_sources, mn.load, mn.simulate, mn.save
print({'mne', 'nilearn', 'plotly', 'ipywidgets', 'distributed', 'dask'} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(mn, name).__doc__ for name in mn.__all__)


@pytest.mark.parametrize(
    "home", sorted({getattr(getattr(mn, n), "__module__", f"meg_nb.{n}") for n in mn.__all__})
)
def test_docstring_examples(home):
    assert not doctest.testmod(importlib.import_module(home)).failed


def test_validator_reports_all_faults_at_once(small):
    broken = small.assign_coords(time=small.time.values[::-1], sensor=["same"] * 102)
    with pytest.raises(ValueError, match=r"(?s)repeat.*increasing"):
        mn.validate(broken)
    with pytest.raises(TypeError, match=r"mn\.load"):
        mn.validate(np.zeros((3, 3)))


def test_selections_still_work(small):
    whole = mn.scan(small.isel(trial=[7]))
    np.testing.assert_allclose(mn.scan(small.isel(trial=7)).activity, whole.activity)
    np.testing.assert_allclose(mn.scan(small.isel(trial=7, voxel=5)).activity, whole.activity[5])
    turned = small.isel(trial=[7]).transpose("trial", "time", "orientation", ...)
    np.testing.assert_allclose(mn.scan(turned).activity, whole.activity)


def test_no_function_changes_its_input(small):
    ds = small.copy(deep=True)
    result = mn.scan(ds, "tab", "hard", trials="average_first")
    kept = result.copy(deep=True)
    mn.time_courses(ds, result), mn.peaks(result, refine=ds, n=1), mn.screen(result)
    mn.contrast(ds, "a", "b", 3), mn.count_sources(ds, band=(1, 40)), mn.find_sources(ds)
    mn.plots.butterfly(ds.isel(trial=0)), mn.plots.slices(result), mn.to_nifti(result)
    assert ds.identical(small)
    assert result.identical(kept)


def test_old_names_work_but_are_out_of_sight():
    assert mn.coherence is mn.field_likeness
    assert mn.coherence_map is mn.field_likeness_map
    assert mn.partial_coherence is mn.partial_field_likeness
    assert mn.plots.partial_coherence is mn.plots.partial_field_likeness
    assert not [name for name in dir(mn) + dir(mn.plots) if "coherence" in name]
