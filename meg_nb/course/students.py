"""What belongs to one student: an identifier, seeds and files."""

import hashlib
import hmac
import os
import re
from pathlib import Path

from meg_nb.support.checks import warn
from meg_nb.support.docstrings import documented

SECRET_FILE, CLASS_LIST = "course_secret.txt", "class_list.txt"
HANDOUTS, ANSWERS = "handouts", "answers"


def check_student(student: str) -> str:
    if not isinstance(student, str) or not re.fullmatch(r"\w[\w.@+-]{0,99}", student):
        raise ValueError(
            f"The identifier {student!r} cannot name a file. Use letters, digits and . @ + - _"
        )
    return student


def list_entry(student: str) -> str:
    """A line of the class list, which every student gets, and which therefore spells no one out."""
    return hashlib.sha256(student.casefold().encode()).hexdigest()[:8]


def known_as(student: str) -> str:
    """The identifier as nbgrader spells it. One that marking would refuse is reported at once."""
    check_student(student)
    if os.environ.get("NBGRADER_EXECUTION") == "autograde":
        graded = Path.cwd().parent.name  # a submission runs in autograded/STUDENT/ASSIGNMENT
        if graded.casefold() != student.casefold():
            raise AssertionError(
                f"The recording of {student!r} is not yours. Use your own identifier."
            )
        return graded
    listed = Path(CLASS_LIST)
    is_handed_out = listed.is_file() and _course_folder() is None
    if is_handed_out and list_entry(student) not in listed.read_text("utf-8-sig").split():
        warn(
            f"{student!r} is not on the class list, and work under a wrong identifier earns no "
            "points. Correct it before you go on, or ask your teacher."
        )
    return student


def _course_folder() -> Path | None:
    folders = (Path.cwd(), *Path.cwd().parents)
    return next((folder for folder in folders if (folder / SECRET_FILE).is_file()), None)


def course_secret(given: str | None) -> str:
    secret = os.environ.get("MEG_NB_COURSE_SECRET") if given is None else given
    if secret is None:
        folder = _course_folder()
        secret = "" if folder is None else (folder / SECRET_FILE).read_text("utf-8-sig")
    if not secret.strip():
        raise ValueError(
            f"This needs the teacher's course secret. Work inside the folder with {SECRET_FILE}, "
            "or set the environment variable MEG_NB_COURSE_SECRET."
        )
    return secret.strip()


def seed_from(key: str, student: str, assignment: str) -> int:
    """Running courses depend on these numbers, so they must never change."""
    message = f"{check_student(student)}/{assignment}".encode()
    return int.from_bytes(hmac.digest(key.encode(), message, hashlib.sha256)[:7])


def student_seed(student: str, assignment: str, *, hidden: bool = False) -> int:
    """A seed of one student's own, so that numbers copied from another are wrong.

    Parameters
    ----------
    student
        The identifier that nbgrader knows the student by. While nbgrader autogrades, any other
        than that of the student being graded is refused; capitals do not matter.
    assignment
        Any name. Each gives another seed.
    hidden
        Mix in the course's secret, so that only the teacher can compute the seed. Use it for a
        recording whose truth the student must not be able to simulate again.

    Examples
    --------
    >>> import meg_nb as mn
    >>> mn.course.student_seed("ab123", "depth") == mn.course.student_seed("cd456", "depth")
    False
    """
    known = known_as(student)
    if hidden:
        return seed_from(course_secret(None), known, assignment)
    return seed_from("", student, assignment)  # as typed: those are the data that were worked on


@documented(like=student_seed)
def student_file(student: str, name: str) -> Path:
    """The path of a file that differs by student, on the teacher's machine or the student's.

    Inside a course's folder it is `handouts/STUDENT/NAME` or `answers/STUDENT/NAME`, so grading
    never relies on a file that was handed in. Elsewhere it lies beside the notebook.

    Parameters
    ----------
    name
        The file's name. Or that of a folder beside the notebook, in which each student's file
        is named after them.
    """
    student = known_as(student)
    if Path(name).is_dir():
        own = (path for path in Path(name).iterdir() if path.stem.casefold() == student.casefold())
        paths = [*own, Path(name, student)]
        remedy = "Check your identifier. If you joined late, get the assignment again."
    elif (course := _course_folder()) is None:
        paths = [Path(name)]
        remedy = "Check your identifier, and put the file from your teacher beside this notebook."
    else:
        paths = [course / part / student / name for part in (HANDOUTS, ANSWERS)]
        remedy = f"For the assignments of meg_nb, run: meg-nb course {course} --students {student}"
    if (found := next((path for path in paths if path.is_file()), None)) is None:
        raise FileNotFoundError(f"{paths[0]} is missing. {remedy}")
    return found
