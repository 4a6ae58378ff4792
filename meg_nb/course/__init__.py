"""For assignments: a mystery recording for each student, and checks that give no answer away."""

from meg_nb.course.feedback import check_close, check_mystery
from meg_nb.course.mysteries import mystery, mystery_answer

__all__ = ["check_close", "check_mystery", "mystery", "mystery_answer"]
