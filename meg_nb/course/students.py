"""What belongs to one student: an identifier, seeds and files."""

import hashlib
import hmac
import os
import re
from pathlib import Path

from meg_nb.support.docstrings import documented

SECRET_FILE = "course_secret.txt"
HANDOUTS, ANSWERS = "handouts", "answers"


def check_student(student: str) -> str:
    if not isinstance(student, str) or not re.fullmatch(r"\w[\w.@+-]{0,99}", student):
        raise ValueError(
            f"The identifier {student!r} cannot name a file. Use letters, digits and . @ + - _"
        )
    return student


def check_own(student: str) -> None:
    """nbgrader runs a submission in autograded/STUDENT/ASSIGNMENT."""
    if os.environ.get("NBGRADER_EXECUTION") == "autograde" and Path.cwd().parent.name != student:
        raise AssertionError(f"The recording of {student!r} is not yours. Use your own identifier.")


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
        than that of the student being graded is refused.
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
    check_own(check_student(student))
    return seed_from(course_secret(None) if hidden else "", student, assignment)


@documented(like=student_seed)
def student_file(student: str, name: str) -> Path:
    """The path of a file that differs by student, on the teacher's machine or the student's.

    Inside a course's folder it is `handouts/STUDENT/NAME` or `answers/STUDENT/NAME`, so grading
    never relies on a file that was handed in. Elsewhere it lies beside the notebook.

    Parameters
    ----------
    name
        The file's name.
    """
    check_own(check_student(student))
    if (course := _course_folder()) is None:
        paths = [Path(name)]
        remedy = "Check your identifier, and put the file from your teacher beside this notebook."
    else:
        paths = [course / part / student / name for part in (HANDOUTS, ANSWERS)]
        remedy = f"For the assignments of meg_nb, run: meg-nb course {course} --students {student}"
    if (found := next((path for path in paths if path.is_file()), None)) is None:
        raise FileNotFoundError(f"{paths[0]} is missing. {remedy}")
    return found
