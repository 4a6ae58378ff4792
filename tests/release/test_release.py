"""What the releases offered still works. Later code may add to it, but not remove from it."""

import ast
import json
import shutil
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

import meg_nb as mn
from meg_nb.cli import main
from tests.release import describe
from tests.release.releases import FIRST, RELEASES, SECOND

POSITIONAL = "POSITIONAL_OR_KEYWORD"
# With these arguments after the recording, a default can be told by its effect.
PLAIN_CALLS = {
    "scan": (),
    "estimate_covariance": (),
    "count_sources": (),
    "contrast": ("b", "a"),
    "power_change": (),
    "scan_over_time": (),
    "time_frequency": (),
    "power_spectrum": (),
}
every_release = pytest.mark.parametrize("release", RELEASES, ids=str)


def each(name, items_of):
    """A test for each item of each release."""
    cases = [
        pytest.param(release, item, id=f"{release}-{getattr(item, '__name__', item)}")
        for release in RELEASES
        for item in items_of(release)
    ]
    return pytest.mark.parametrize(("release", name), cases)


def default_may_change(owner, name):
    """These belong to the automatic choices, which are free to improve."""
    calibrated = owner == "count_sources" and name in ("false_alarm", "calibration", "seed")
    return name == "trials" or owner == "find_sources" or calibrated


def default_has_the_effect_of(function, name, old):
    if function not in PLAIN_CALLS:
        return False
    call, arguments = getattr(mn, function), (SECOND.recording, *PLAIN_CALLS[function])
    given = {name: ast.literal_eval(old)}
    # What only permutations use has no effect without them.
    shared = {"permutations": 9, "seed": 1} if function in ("contrast", "power_change") else {}
    shared.pop(name, None)
    return call(*arguments, **shared).equals(call(*arguments, **shared, **given))


def assert_kept(old, new, label):
    assert not [item for item in old if item not in new], label


def assert_same_numbers(release, new, old, label):
    atol = release.atol * np.nanmax(np.abs(old), initial=0)
    np.testing.assert_allclose(new, old, rtol=release.rtol, atol=atol, err_msg=label)


def assert_same_within_sampling_error(new, old, label, draws=100):
    """The release let MNE draw other arrangements for the clusters than the test's own."""
    np.testing.assert_array_equal(np.isnan(new), np.isnan(old), label)
    p = (new + old) / 2
    assert not (np.abs(new - old) > 3 * np.sqrt(2 * p * (1 - p) / draws)).any(), label


@pytest.fixture(scope="module")
def explorer():
    return mn.explore(FIRST.recording)


@pytest.fixture
def unregistering():
    yield
    for module in [one for name, one in sys.modules.items() if name.startswith("meg_nb.")]:
        for table in [one for one in vars(module).values() if isinstance(one, dict)]:
            for name in SECOND.program.REGISTERED:
                table.pop(name, None)


@every_release
def test_names_and_arguments(release, explorer):
    for name in release.interface["names"]["public"]:
        assert describe.named(name, explorer) is not None
    assert issubclass(mn.MegWarning, UserWarning)
    for function, old in release.interface["signatures"].items():
        new = describe.signature(describe.named(function, explorer))
        ordered = [name for name in old if old[name][0] == POSITIONAL]
        assert [n for n in new if new[n][0] == POSITIONAL][: len(ordered)] == ordered, function
        for name, (kind, *default) in old.items():
            if kind == "VAR_KEYWORD":
                assert kind in [one[0] for one in new.values()], function
                continue
            assert name in new, (function, name)
            assert len(new[name][1:]) >= len(default), (function, name)
            if default and new[name][1:] != default and not default_may_change(function, name):
                assert default_has_the_effect_of(function, name, *default), (function, name)
        for name in new.keys() - old.keys():
            assert new[name][1:] or new[name][0].startswith("VAR"), f"{function} requires {name}"


def test_a_default_is_told_by_its_effect():
    assert default_has_the_effect_of("power_change", "alternative", "'two-sided'")
    assert not default_has_the_effect_of("power_change", "alternative", "'less'")


@every_release
def test_the_programs_use_every_argument_and_trait(release):
    used = defaultdict(set)
    for author in release.with_earlier:
        for node in ast.walk(ast.parse(Path(author.program.__file__).read_bytes())):
            if isinstance(node, ast.Call):
                name = ast.unparse(node.func).removeprefix("mn.").replace("explorer.", "Explorer.")
                used[name] |= {keyword.arg for keyword in node.keywords}
    for function, parameters in release.interface["signatures"].items():
        assert function in used
        named = {name for name in parameters if parameters[name][0] != "VAR_KEYWORD"}
        assert not named - used[function], function
    saved = json.loads((release.recorded / "settings.json").read_bytes())["settings"]
    assert release.program.EXPLORER_SETTINGS.keys() == saved.keys()


@each("owner", lambda release: release.program.TRAITS)
def test_traits(release, owner):
    traits = release.interface[owner]
    for name, new in describe.traits(describe.widget(owner, release), traits).items():
        assert_kept(traits[name]["choices"], new["choices"], name)
        assert default_may_change(owner, name) or new["default"] == traits[name]["default"], name


@each("part", lambda release: release.program.PARTS)
def test_the_program_runs_and_its_results_keep_their_layout(release, part, tmp_path, unregistering):
    layouts = {name: describe.layout(one) for name, one in part(release.recording, tmp_path)}
    for recorder in RELEASES[RELEASES.index(release) :]:
        for name, old in recorder.interface[part.__name__].items():
            new, label = layouts[name], f"{name}, as of {recorder}"
            assert (new["type"], new.get("dims")) == (old["type"], old.get("dims")), label
            for field in ("columns", "keys", "attrs"):
                assert_kept(old.get(field, []), new.get(field, []), label)
            for field in ("variables", "coords"):
                assert_kept(old.get(field, {}).items(), new.get(field, {}).items(), label)


def test_the_sample_recording(files):
    ds, paths = FIRST.program.sample_recording()
    assert paths.keys() >= {"source", "noise_cov", "trans", "bem", "mri"}
    assert (ds.sizes["sensor"], ds.sizes["trial"], ds.attrs["head_model"]) == (305, 4, "sphere")


@each("group", lambda release: release.pinned.GROUPS)
def test_explicit_options_keep_their_numbers(release, group):
    numbers = describe.numbers(group, release.recording)
    for label, old in release.numbers[group.__name__].items():
        if label.endswith("p_cluster") and "all_arrangements" not in group.__name__:
            assert_same_within_sampling_error(numbers[label], np.array(old, dtype=float), label)
        elif group.__name__ == "fits_at_fixed_places" and "covariance_first" in label:
            # The release took the conditions' unlike responses for a rise of power, and fitted it.
            atol = 0.02 * np.abs(old).max()
            np.testing.assert_allclose(numbers[label], old, atol=atol, err_msg=label)
        elif group.__name__ == "fits_at_fixed_places" and label.split()[-1] not in "xyz":
            # The release's own numbers move by this much when its trials are put in another order.
            atol = (0.1 if label.endswith("direction") else 0.02) * np.abs(old).max()
            np.testing.assert_allclose(numbers[label], old, atol=atol, err_msg=label)
        else:
            assert_same_numbers(release, numbers[label], old, label)


@each("name", lambda release: release.interface["files"])
def test_saved_files_open_whole(release, name, tmp_path):
    opened = release.opened(name)
    assert not release.interface["files"][name].items() - describe.contents(opened).items()
    mn.save(opened, tmp_path / "again.nc")
    assert mn.load(tmp_path / "again.nc", lazy=name == "recording").identical(opened)


@every_release
def test_saved_maps_still_work(release):
    ds, scan, contrast = release.recording, release.opened("scan"), release.opened("contrast")
    courses = mn.time_courses(ds, scan).moment.values.ravel()
    assert_same_numbers(release, courses, release.numbers["saved"]["courses"], "time courses")
    assert mn.peaks(scan, n=1, refine=ds).activity[0] >= scan.activity.max()
    assert mn.peaks(contrast, variable="adjusted").p_fwe[0] == contrast.p_fwe.min()
    for result in (scan, contrast):
        np.testing.assert_array_equal(mn.to_table(result).activity, result.activity)
        np.testing.assert_allclose(mn.to_source_estimate(result).data[:, 0], result.activity)
        assert np.nanmax(mn.to_nifti(result).get_fdata()) == pytest.approx(result.activity.max())
        assert mn.screen(result).selected.any()
        assert mn.plots.slices(result).data
    assert "c0_curve" not in scan or mn.plots.c0_curve(scan).data
    assert mn.plots.spectrum(scan).data


@every_release
def test_saved_counts_and_sources_still_work(release, tmp_path):
    ds, count, sources = release.recording, release.opened("count"), release.opened("sources")
    assert len(mn.to_table(count)) == count.sizes["component"]
    assert len(mn.to_table(sources)) == 2
    dipoles = mn.to_dipoles(sources)
    np.testing.assert_allclose([one.pos[0] for one in dipoles], FIRST.program.places(sources))
    assert mn.localisation_bias(sources).max() < 0.01
    for draw in (mn.plots.count_spectrum, mn.plots.criterion):
        assert draw(count).data
    for draw in (mn.plots.slices, mn.plots.time_courses):
        assert draw(sources).data
    mn.report(ds, tmp_path / "report.html", sources=sources)
    assert (tmp_path / "report.html").stat().st_size


@pytest.mark.parametrize(
    "name",
    ["power_change", "scan_over_time", "time_frequency", "power_spectrum", "fitted", "group"],
)
def test_later_kinds_of_saved_results_still_work(name):
    result = SECOND.opened(name)
    assert len(mn.to_table(result))
    assert mn.explore(result).result.equals(result)


def test_saved_sources_can_be_fitted_further():
    more = mn.fit_sources(SECOND.recording, SECOND.opened("fitted"), add_place=FIRST.program.RIGHT)
    FIRST.program.assert_found(more, [FIRST.program.LEFT, FIRST.program.RIGHT])


def test_a_saved_batch_goes_on_where_it_stopped(tmp_path):
    folder = shutil.copytree(SECOND.recorded / "batch", tmp_path / "batch")
    done = {file: file.read_bytes() for file in folder.glob("people/*.nc")}
    people = SECOND.program.files_of_people(tmp_path, ["ada", "bo", "cy"])
    maps = SECOND.program.batch(people, folder)
    assert len(done) == 2
    assert all(file.read_bytes() == content for file, content in done.items())
    old = SECOND.opened("batch/maps").activity.sel(subject="ada")
    for label in people:
        assert_same_numbers(SECOND, maps.activity.sel(subject=label), old.values, label)
    with pytest.raises(ValueError, match="index"):
        mn.run_batch(people, {"index": "tab"}, folder, spacing=0.03, workers=1, progress=False)


@every_release
def test_saved_settings_still_work(release):
    explorer = mn.explore(release.recording)
    explorer.load_settings(release.recorded / "settings.json")
    assert explorer.settings.items() >= release.program.EXPLORER_SETTINGS.items()
    shown = explorer.result.attrs
    assert shown["index"] == "tab" if release is FIRST else shown["kind"] == "scan_over_time"


@each("command", lambda release: release.interface["flags"])
def test_flags(release, command):
    assert_kept(release.interface["flags"][command], describe.flags(command), command)


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch):
    assert describe.printed("--version").strip() == mn.__version__
    monkeypatch.chdir(tmp_path)
    assert main(["notebooks", "--no-open"]) == 0
    assert list(Path("meg_nb_tutorials").glob("01*.ipynb"))
    assert main(["course", "class", "--students", "ada"]) == 0
    assert mn.load("class/source/mystery/recordings/ada.nc").attrs["student"] == "ada"
    # Running the tutorials is slow, and has its own test.
    monkeypatch.setattr("nbclient.NotebookClient.execute", lambda *_, **__: None)
    monkeypatch.setattr("nbconvert.HTMLExporter.from_notebook_node", lambda *_: ("page", {}))
    assert main(["render", "pages"]) == 0
    assert list(Path("pages").glob("01*.html"))


def test_imports_that_the_manual_names(explorer):
    from meg_nb.io.readers.formats import READERS, Reader
    from meg_nb.widgets.explorer import PANELS, Explorer

    assert isinstance(explorer, Explorer)
    assert explorer.tab in PANELS
    assert {type(reader) for reader in READERS.values()} == {Reader}


def test_extensions_from_outside(monkeypatch):
    from meg_nb.beamformers.indices import INDICES, Index, Values
    from meg_nb.counting.rules import RULES
    from meg_nb.counting.whitening import NOISE_ESTIMATORS
    from meg_nb.covariance.estimators import ESTIMATORS, Estimator

    ds, pinned = FIRST.recording, FIRST.pinned

    def diagonal(moments, lags, tuning):
        entries = moments.products(lags)
        return entries * np.eye(entries.shape[1])

    def doubled(tile, forms, operator, lags):
        activity, power, direction = INDICES["lcmv"].compute(tile, forms, operator, lags)
        return Values(2 * activity, power, direction)

    monkeypatch.setitem(ESTIMATORS, "diagonal", Estimator("Diagonal", diagonal))
    estimate = mn.estimate_covariance(ds, "diagonal", **pinned.EXPLICIT)
    np.testing.assert_allclose(estimate.estimate[0], np.diag(np.diag(estimate["sample"][0])))
    assert mn.scan(ds, covariance="diagonal").attrs["covariance"] == "diagonal"

    monkeypatch.setitem(INDICES, "doubled", Index("Doubled", "Twice LCMV", doubled))
    ours, theirs = (mn.scan(ds, index, **pinned.EXPLICIT) for index in ("lcmv", "doubled"))
    np.testing.assert_allclose(theirs.activity, 2 * ours.activity)

    monkeypatch.setitem(NOISE_ESTIMATORS, "mine", ("Mine", NOISE_ESTIMATORS["baseline"][1]))
    monkeypatch.setitem(RULES, "mdl", ("Mine", RULES["pca"][1]))
    theirs = mn.count_sources(ds, "mdl", noise="mine", trials="covariance_first")
    assert theirs.n_sources == FIRST.numbers["textbook_counts"]["pca baseline covariance_first"][0]
