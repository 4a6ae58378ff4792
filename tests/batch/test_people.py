import pytest

from meg_nb.batch.people import find_people, paths_of

TREE = """
sub-01/ses-a/meg/sub-01_ses-a_task-faces_run-1_split-01_meg.fif
sub-01/ses-a/meg/sub-01_ses-a_task-faces_run-1_split-02_meg.fif
sub-01/ses-a/meg/sub-01_ses-a_task-faces_run-1_meg.json
sub-01/ses-a/meg/sub-01_ses-a_task-faces_run-2_meg.fif
sub-01/ses-a/meg/sub-01_ses-a_task-rest_meg.fif
sub-01/ses-a/meg/sub-01_ses-a_task-noise_meg.fif
sub-01/ses-a/meg/sub-01_ses-a_acq-crosstalk_meg.fif
sub-02/ses-b/meg/sub-02_ses-b_task-faces_meg.ds/sub-02_ses-b_task-faces_meg.meg4
sub-02/ses-b/meg/sub-02_ses-b_task-rest_meg.con
sub-02/ses-c/meg/sub-02_ses-c_task-rest_meg.con
sub-03/meg/sub-03_task-rest_meg.fif
sub-04/anat/sub-04_T1w.nii
sub-emptyroom/ses-1/meg/sub-emptyroom_ses-1_task-faces_meg.fif
"""


@pytest.fixture
def root(tmp_path):
    for name in TREE.split():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    return tmp_path


def names(people):
    return {label: [path.name for path in paths_of(files)] for label, files in people.items()}


def test_runs_are_joined_and_nobody_is_lost_in_silence(root):
    assert names(find_people(root, {"task": "faces"})) == {
        "sub-01": [
            "sub-01_ses-a_task-faces_run-1_split-01_meg.fif",
            "sub-01_ses-a_task-faces_run-2_meg.fif",
        ],
        "sub-02": ["sub-02_ses-b_task-faces_meg.ds"],
        "sub-03": [],
    }
    chosen = {"task": "rest", "subject": "sub-02", "session": ["b", "c"]}
    assert [len(files) for files in find_people(root, chosen).values()] == [2]


@pytest.mark.parametrize(
    ("select", "message"),
    [
        (None, "task 'faces', 'rest'.*--select task=faces"),
        ({"task": "rest"}, "sub-02 has recordings of ses 'b', 'c'"),
        ({"task": "face"}, "No recording has task 'face'. They have 'faces', 'rest'"),
    ],
)
def test_tasks_and_sessions_are_not_mixed_unasked(root, select, message):
    with pytest.raises(ValueError, match=message):
        find_people(root, select)


@pytest.mark.parametrize(
    ("files", "labels"),
    [
        (["a/anna-epo.fif", "a/bo-epo.fif"], ["anna", "bo"]),
        (["s1/meg/x-epo.fif", "s2/meg/x-epo.fif"], ["s1", "s2"]),
        (["sub-1_run-1-epo.fif", "sub-1_run-2-epo.fif", "sub-2_run-1-epo.fif"], ["sub-1", "sub-2"]),
    ],
)
def test_files_are_labelled_by_what_tells_them_apart(files, labels):
    assert list(find_people(files)) == labels


def test_a_pattern_needs_no_shell(root):
    assert list(find_people(root / "*/*/*rest_meg.fif")) == ["sub-03"]
    with pytest.raises(FileNotFoundError, match="No file matches"):
        find_people(root / "*.fif")


def test_litter_is_no_recording(root):
    for ending in ("json.lock", "fif.lock", "fif~", "fif.bak", "tsv.gz"):
        (root / f"sub-03/meg/sub-03_task-rest_meg.{ending}").touch()
    chosen = {"task": "rest", "sub": "03"}
    assert names(find_people(root, chosen)) == {"sub-03": ["sub-03_task-rest_meg.fif"]}


@pytest.mark.parametrize("other", ["task-x_proc-sss_meg", "task-x_desc-ica_meg", "task-x_tsss_meg"])
def test_stages_of_processing_are_not_mixed_between_people(other):
    with pytest.raises(ValueError, match="The study has recordings of"):
        find_people([f"sub-01_{other}.fif", "sub-02_task-x_meg.fif"])


def test_a_folder_may_be_named_like_a_pattern(tmp_path, monkeypatch):
    (folder := tmp_path / "study [2024]").mkdir()
    for name in ("a.fif", "a.fif.lock", "b.fif"):
        (folder / name).touch()
    monkeypatch.chdir(folder)
    assert list(find_people("*.fif*")) == list(find_people(folder / "[ab].fif")) == ["a", "b"]


def test_two_people_cannot_share_a_label():
    with pytest.raises(ValueError, match="Rename one"):
        find_people({1: "a.fif", "1": "b.fif"})
