"""For exercises and assignments: data for each student, and checks that give no answer away."""

import os
import sys

from meg_nb.course.exercises import check_exercise
from meg_nb.course.feedback import check_close, check_mystery
from meg_nb.course.mysteries import mystery, mystery_answer
from meg_nb.course.students import student_file, student_seed

__all__ = [
    "check_close",
    "check_exercise",
    "check_mystery",
    "mystery",
    "mystery_answer",
    "student_file",
    "student_seed",
]

# Here, so that it holds for every assignment that uses this package, a teacher's own too.
if "NBGRADER_EXECUTION" in os.environ and type(sys.stderr).__module__.startswith("ipykernel"):
    from meg_nb.course.marking import prepare_kernel

    prepare_kernel()
