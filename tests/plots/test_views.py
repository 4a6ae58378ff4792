"""Each view of the brain shows a place where it is, on the screen and on paper."""

import base64
import io

import mne
import nibabel
import numpy as np
import pytest
import xarray as xr
from nilearn.datasets import load_fsaverage
from PIL import Image

import meg_nb as mn
from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.geometry import grid_inside, transform
from meg_nb.plots.brain.glass import Glass
from meg_nb.plots.brain.inflated import Inflated
from meg_nb.plots.brain.marks import found_arrows
from meg_nb.plots.brain.overlay import Head, Overlay
from meg_nb.plots.sensors.field_maps import field_charts, flatten
from meg_nb.plots.sensors.traces import thinned
from tests import mne_cases

LEFT_AUDITORY, RIGHT_VISUAL = (-56, -24, 8), (8, -80, 8)


def blobs(*parts):
    """A signed map with a blob of each height at each MNI place, in the head frame."""
    to_mni = template.default_head_to_mni()
    points = grid_inside(template.inner_skull(to_mni), 0.008, 0.002)
    mni = 1000 * transform(to_mni, points)
    values = sum(height * np.exp(-((mni - at) ** 2).sum(axis=1) / 200) for at, height in parts)
    activity = ("voxel", values, {"signed": 1, "long_name": "Change", "units": "dB"})
    attrs = {"kind": "power_change", "head_to_mni": to_mni.ravel(), "spacing": 0.008}
    return xr.Dataset({"activity": activity}, schema.position_coords(points, "voxel"), attrs)


@pytest.fixture(scope="module")
def signed():
    return blobs((LEFT_AUDITORY, 4), (RIGHT_VISUAL, -5))


def pixels_of(image):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(image.source.split(",")[1]))))


def warm_and_cold(pixels):
    """The middle of each, as shares of the width, and of the height from the top."""
    warmth = pixels[:, :, 0].astype(int) - pixels[:, :, 2]
    return [np.median(np.argwhere(w > 120), 0)[::-1] / w.shape[::-1] for w in (warmth, -warmth)]


@pytest.mark.slow
def test_the_cortex_shows_each_sign_in_its_view(signed, tmp_path):
    figure = mn.plots.cortex(signed)
    mn.save_figure(figure, tmp_path / "cortex.png", dpi=50)
    saved = np.asarray(Image.open(tmp_path / "cortex.png"))
    for pixels in (pixels_of(figure.layout.images[0]), saved[:, : int(0.9 * saved.shape[1])]):
        warm, cold = warm_and_cold(pixels)
        assert (warm < 0.5).all()  # left, lateral
        assert cold[0] > 0.75  # the back of the right medial view
        assert cold[1] > 0.5
    assert figure.layout.coloraxis.colorbar.title.text == "Change (dB)"
    assert figure.layout.coloraxis.cmin == -figure.layout.coloraxis.cmax
    assert "right calcarine" in figure.layout.annotations[0].text


def test_a_deep_peak_is_not_passed_over_in_silence():
    notes = mn.plots.cortex(blobs(((0, -65, -35), 1))).layout.annotations
    assert any("off the cortex" in note.text for note in notes)


def test_the_glass_brain_s_outline_fits_the_template_and_clicks_find_their_voxel(signed):
    head, overlay = Head(signed), Overlay(signed)
    glass, cortex = Glass(head), Inflated(head).points
    outline, flat = glass.outline(), glass.place(cortex)[0]
    for drawn, seen in zip((outline["x"], outline["y"]), flat.T, strict=True):
        assert 0 < seen.min() - np.nanmin(drawn) < 10
        assert 0 < np.nanmax(drawn) - seen.max() < 10
    for voxel, views in ((overlay.values.argmax(), [0, 1, 3]), (overlay.peak_voxel, [1, 2, 3])):
        place = head.points[voxel]
        rows = glass.projections() @ np.append(place, 1)
        assert np.flatnonzero(rows[:, 2] > 0).tolist() == views
        np.testing.assert_allclose(rows[views, :2], glass.place(place[None])[0])
        for x, y in rows[views, :2]:
            assert glass.voxels(overlay)[round(y / 2), round(x / 2)] == voxel  # pixels of 2 mm
    sides = [mark["text"] for mark in sorted(glass.labels(), key=lambda mark: mark["x"])]
    assert "".join(side for side in sides if len(side) == 1) == "APLRPALR"


def test_moments_of_a_scan_over_time_share_a_scale(signed):
    course = xr.DataArray([0.1, 1, 0.5], {"time": [0.0, 0.1, 0.2]})
    movie = signed.assign(activity=(signed.activity * course).assign_attrs(signed=1))
    movie = movie.assign_coords(voxel=np.arange(movie.sizes["voxel"]))
    peak, early = (mn.plots.slices(movie, time=time).layout for time in (None, 0.01))
    assert "100 ms" in peak.annotations[0].text
    assert peak.coloraxis == early.coloraxis
    curves = mn.plots.time_courses(movie.assign_attrs(kind="scan_over_time")).data
    assert "right calcarine" in curves[0].name
    np.testing.assert_allclose(curves[0].y, float(signed.activity.min()) * course)
    with pytest.raises(ValueError, match="time, in seconds"):
        mn.plots.glass_brain(movie, time=100)


@pytest.fixture(scope="module")
def subjects(tmp_path_factory):
    """FreeSurfer's folder for a person whose brain is smaller than the template's."""
    folder = tmp_path_factory.mktemp("subjects")
    (folder / "ada" / "surf").mkdir(parents=True)
    meshes = load_fsaverage("fsaverage5")
    for name, kind in (("white", "white_matter"), ("inflated", "inflated")):
        for side, mesh in meshes[kind].parts.items():
            path = folder / "ada" / "surf" / f"{side[0]}h.{name}"
            nibabel.freesurfer.write_geometry(path, 0.9 * mesh.coordinates, mesh.faces)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("with_folder", [False, True])
def test_a_surface_source_space_is_drawn_on_its_own_surface(
    subjects, with_folder, tmp_path, monkeypatch
):
    space = mne.setup_source_space("ada", 5, subjects_dir=subjects, add_dist=False)
    epochs, sphere = mne_cases.left_epochs(), mne.make_sphere_model(mne_cases.ORIGIN, None)
    forward = mne.make_forward_solution(epochs.info, "fsaverage", space, sphere, eeg=False)
    monkeypatch.setenv("SUBJECTS_DIR", str(subjects if with_folder else tmp_path))
    mn.save(mn.scan(mn.load(epochs, forward=forward)), tmp_path / "map.nc")
    result = mn.load(tmp_path / "map.nc")
    head = Head(result)
    view = Inflated(head)
    assert view.caption == "Own cortex"
    # Each source colours the vertex that it sits on, and the patch around that.
    gaps = np.linalg.norm(view.points[:, None] - head.points[::40], axis=2)
    assert gaps.min(axis=0).max() < 1e-6
    shown = view.values(np.arange(len(head.points), dtype=float))
    np.testing.assert_array_equal(shown[gaps.argmin(axis=0)], np.arange(len(head.points))[::40])
    assert np.isfinite(shown).all()
    (mark,) = view.place(mne_cases.peak_place(result)[None])
    assert (
        np.linalg.norm(view.points[view._vertex_at(*mark)] - mne_cases.peak_place(result)) < 0.005
    )
    inflated = nibabel.freesurfer.read_geometry(subjects / "ada/surf/lh.inflated")[0] / 1000
    is_freesurfers = np.allclose(result.cortex_inflated[0], inflated[0], atol=1e-6)
    assert is_freesurfers == with_folder
    assert len(mn.to_table(result)) == len(head.points)


def test_contours_follow_the_field_and_left_is_left(small):
    flat = flatten(small.sensor_position.values)
    assert np.corrcoef(flat[:, 0], small.sensor_position[:, 0])[0, 1] > 0.95
    (chart,) = field_charts(small, "mag", {"": 500e-15 * flat[:, 0]})
    x, y = chart.traces[2]["x"], chart.traces[2]["y"]
    levels = 500 * x[np.hypot(x, y) < 0.5]  # in fT
    np.testing.assert_allclose(levels, np.round(levels, -2), atol=3)
    assert set(np.round(levels, -2)) == {-200, -100, 100, 200}
    assert chart.traces[0]["colorbar"] == "Field (fT)"


def test_an_arrow_points_as_mne_s_dipole_does():
    epochs = mne_cases.left_epochs()
    sources = mn.find_sources(mn.load(epochs, spacing=0.02), 1)
    time = float(sources.peak_latency[0])
    dipole = mne.fit_dipole(
        epochs.average().crop(time, time),
        mne.make_ad_hoc_cov(epochs.info),
        mne.make_sphere_model(mne_cases.ORIGIN, None),
        pos=mne_cases.LEFT,
    )[0]
    assert found_arrows(sources)[0, 4:] @ dipole.ori[0] > 0.98
    course = mn.plots.sources(sources).data[-1]
    assert np.interp(1000 * time, course.x, course.y) == pytest.approx(30, rel=0.2)


def test_thinning_keeps_a_smooth_curve_smooth():
    times = np.linspace(0, 1, 20_000)
    (x,), (y,) = thinned(times, np.sin(30 * times)[None], 400)
    assert len(x) <= 402
    assert np.abs(np.interp(times, x, y) - np.sin(30 * times)).max() < 0.005


def test_saved_files_are_what_their_names_say(signed, tmp_path):
    figure = mn.plots.glass_brain(signed)
    for name in ("a.pdf", "b.PDF"):
        mn.save_figure(figure, tmp_path / name, dpi=50)
    content = (tmp_path / "a.pdf").read_bytes()
    assert content.startswith(b"%PDF")
    assert b"/FontFile2" in content  # TrueType, since journals refuse Type 3
    assert content == (tmp_path / "b.PDF").read_bytes()
    mn.save_figure(figure, tmp_path / "a.png", width=960, dpi=60)
    assert Image.open(tmp_path / "a.png").width == pytest.approx(600, rel=0.05)
    with pytest.raises(ValueError, match=r"\.png, \.svg or \.pdf"):
        mn.save_figure(figure, tmp_path / "a.jpg")
    with pytest.raises(TypeError, match=r"mn\.plots\.slices"):
        mn.save_figure(signed, tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes() == content
