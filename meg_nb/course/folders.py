"""Copy the notebooks out of the package. Nothing that exists is overwritten."""

import secrets
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from meg_nb.course.epochs import EPOCHS_FILE, TRUTH_FILE, write_epochs
from meg_nb.course.mysteries import mystery
from meg_nb.course.students import (
    ANSWERS,
    CLASS_LIST,
    HANDOUTS,
    SECRET_FILE,
    check_student,
    list_entry,
    seed_from,
)
from meg_nb.io.netcdf import save

_CONFIG = """c = get_config()  # noqa: F821
c.CourseDirectory.course_id = "meg"
c.Execute.timeout = 600
"""


def packaged_notebooks() -> Path:
    """Inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).parents[1]
    return (
        package / "notebooks" if (package / "notebooks").is_dir() else package.parent / "notebooks"
    )


def _create(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        path.write_bytes(content)


def copy_tutorials(folder: Path) -> list[Path]:
    originals = sorted(packaged_notebooks().glob("*.ipynb"))
    for original in originals:
        _create(folder / original.name, original.read_bytes())
    return [folder / original.name for original in originals]


def make_course(folder: Path, students: Sequence[str]) -> None:
    """An nbgrader course, or more students for one. The model solution is that of "example"."""
    students = [check_student(student) for student in ("example", *students)]
    recordings, secret = folder / "source" / "mystery" / "recordings", folder / SECRET_FILE
    _check_distinct([*_enrolled(folder), *students])
    if not secret.exists():
        if recordings.exists():
            raise FileNotFoundError(
                f"{secret} is gone, and a new secret would not match the recordings. Restore it, "
                f"or delete {recordings} to start again."
            )
        folder.mkdir(parents=True, exist_ok=True)
        secret.touch(mode=0o600)
        secret.write_text(secrets.token_hex(16), encoding="utf-8")
    _create(folder / "nbgrader_config.py", _CONFIG.encode())
    for original in sorted((packaged_notebooks() / "assignments").glob("*.ipynb")):
        _create(folder / "source" / original.stem / original.name, original.read_bytes())
    recordings.mkdir(parents=True, exist_ok=True)
    key = secret.read_text(encoding="utf-8-sig").strip()
    for student in tqdm(students, "Recordings", unit="student", delay=5):
        if not (path := recordings / f"{student}.nc").exists():
            save(mystery(student, key), path)
        _add_epochs(folder, student, key)
    if entries := sorted(list_entry(name) for name in _enrolled(folder) if name != "example"):
        for assignment in filter(Path.is_dir, (folder / "source").iterdir()):
            (assignment / CLASS_LIST).write_text("\n".join(entries) + "\n", encoding="utf-8")


def _enrolled(folder: Path) -> list[str]:
    return [path.name for path in (folder / HANDOUTS).glob("*") if path.is_dir()]


def _check_distinct(students: list[str]) -> None:
    spellings: dict[str, str] = {}
    for student in students:
        if (first := spellings.setdefault(student.casefold(), student)) != student:
            raise ValueError(
                f"{first!r} and {student!r} differ only in capitals, and so are one student. "
                "Give one spelling, or another identifier."
            )


def _add_epochs(folder: Path, student: str, key: str) -> None:
    epochs = folder / HANDOUTS / student / EPOCHS_FILE
    truth = folder / ANSWERS / student / TRUTH_FILE
    if epochs.exists() and not truth.exists():
        raise FileNotFoundError(
            f"{truth} is gone, and {epochs} cannot be marked without it. Restore it, or delete "
            "the epochs, run this again, and hand out the new ones."
        )
    if not epochs.exists():
        write_epochs(seed_from(key, student, "epochs_to_report"), epochs, truth)
