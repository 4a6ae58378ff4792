"""The real folder, with its header and text files changed as CTF's format defines them."""

import shutil
import struct

import mne
import numpy as np
import pytest

import meg_nb as mn

NAME, LENGTH = "testdata_ctf_short_discontinuous", 1201


@pytest.fixture
def folder(formats, tmp_path):
    return shutil.copytree(
        formats / f"{NAME}.ds", tmp_path / f"{NAME}.ds", copy_function=shutil.copyfile
    )


def load(folder, before=None, averaged=0, **options):
    with next(folder.glob("t*.res4")).open("r+b") as header:
        for at, form, value in ((1316, ">i", before), (776, ">h", averaged)):
            if value is not None:
                header.seek(at)
                header.write(struct.pack(form, value))
    return mn.load(folder, spacing=0.05, **options)


def write_classes(folder, **classes):
    text = f"PATH OF DATASET:\n{folder}\n\n\nNUMBER OF CLASSES:\n{len(classes)}\n"
    for number, (name, trials) in enumerate(classes.items(), 1):
        text += f"\n\nCLASSGROUPID:\n3\nNAME:\n{name}\nCOMMENT:\n\nCOLOR:\nRed\nEDITABLE:\nYes\n"
        text += (
            f"CLASSID:\n{number}\nNUMBER OF TRIALS:\n{len(trials)}\nLIST OF TRIALS:\nTRIAL NUMBER\n"
        )
        text += "".join(f"{trial:+20d}\n" for trial in trials)
    (folder / "ClassFile.cls").write_text(text)


def samples(folder, ds):
    return mne.io.read_raw_ctf(folder).get_data(ds.sensor.values.tolist())


@pytest.mark.parametrize("before", [120, 0])
def test_trials_keep_their_time_zero_and_classes(folder, before):
    write_classes(folder, BAD=[], tone=[0, 1], left=[0], right=[1])
    ds = load(folder, before)
    np.testing.assert_allclose(ds.time, (np.arange(LENGTH) - before) / 1200)
    np.testing.assert_array_equal(np.hstack(ds.data.values.transpose(2, 0, 1)), samples(folder, ds))
    assert ds.condition.values.tolist() == ["tone/left", "tone/right"]


def test_markers_at_time_zero_name_the_trials(folder):
    text = "NUMBER OF MARKERS:\n3\n"
    for name, trial, time in (("face", 0, 0), ("house", 1, 0), ("button", 1, 0.4)):
        text += f"NAME:\n{name}\nNUMBER OF SAMPLES:\n1\nLIST OF SAMPLES:\n"
        text += f"TRIAL NUMBER\tTIME\n+{trial}\t+{time}\n"
    (folder / "MarkerFile.mrk").write_text(text)
    assert load(folder, 120).condition.values.tolist() == ["face", "house"]
    ds = load(folder, events="annotations", event_id="button", epoch=(0, 0.1))
    np.testing.assert_array_equal(ds.data[:, 0, 0], samples(folder, ds)[:, LENGTH + 600])


@pytest.mark.parametrize("how", ["class", "segment"])
def test_the_trial_marked_bad_is_the_one_left_out(folder, how):
    if how == "class":
        write_classes(folder, BAD=[1])
    else:
        (folder / "bad.segments").write_text("2\t\t0.1\t\t0.2\n")
    ds = load(folder, 120)
    np.testing.assert_array_equal(ds.data.values.squeeze(), samples(folder, ds)[:, :LENGTH])
    assert "1 of 2 trials" in mn.check(ds).found["Left out"]


def test_an_average(folder):
    write_classes(folder, Average=[0], StdDev=[1])
    assert load(folder, 240, averaged=80).n_averaged.values.tolist() == [80]
    (folder / "ClassFile.cls").unlink()
    data = folder / f"{NAME}.meg4"
    data.write_bytes(data.read_bytes()[: 8 + 4 * 356 * LENGTH])
    ds = load(folder, 240, averaged=80)
    assert (ds.time[0], ds.time[240], ds.n_averaged.item()) == (-0.2, 0, 80)


def test_a_continuous_run_in_blocks_stays_whole(folder):
    clock = mne.io.read_raw_ctf(folder).ch_names.index("SCLK01-177")
    blocks = np.memmap(folder / f"{NAME}.meg4", ">i4", "r+", 8, (2, 356, LENGTH))
    blocks[1, clock] += blocks[0, clock, -1] + np.diff(blocks[0, clock])[0] - blocks[1, clock, 0]
    blocks.flush()
    assert load(folder, 0).data.shape[1:] == (2 * LENGTH, 1)


def test_a_renamed_copy_from_a_mac_keeps_its_head_shape(folder):
    directions = np.random.default_rng(0).normal(size=(60, 3))
    points = [0, 0, 5] + 9 * abs(directions) / np.linalg.norm(directions, axis=1)[
        :, None
    ] * np.sign(directions) ** [1, 1, 2]
    (folder / "shape.pos").write_text(
        "".join(f"{i}\t{x}\t{y}\t{z}\n" for i, (x, y, z) in enumerate(points))
    )
    expected = load(folder)
    for file in list(folder.iterdir()):
        file.with_name(f"._{file.name}").write_bytes(b"\0\5\26\7" + bytes(4092))
    assert expected.attrs["sphere_fit"] == "fitted to the head shape"
    assert load(folder).identical(expected)
    renamed = load(folder.rename(folder.with_name("copy 2")))
    np.testing.assert_array_equal(renamed.leadfield, expected.leadfield)
