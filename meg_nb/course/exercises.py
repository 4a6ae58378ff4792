"""The check under a tutorial's exercise. It never raises, so an unfinished notebook still runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

from numpy.typing import ArrayLike

from meg_nb.course.feedback import check_close
from meg_nb.support.docstrings import documented

_COLOURS = {"right": "#009e73", "wrong": "#d55e00", "open": "#8a8a8a"}


@dataclass(frozen=True, repr=False)
class Verdict:
    state: str
    message: str

    def __bool__(self) -> bool:
        return self.state == "right"

    def __repr__(self) -> str:
        return self.message

    def _repr_html_(self) -> str:
        style = f"border-left: 4px solid {_COLOURS[self.state]}; padding: 4px 10px"
        return f'<div style="{style}">{escape(self.message)}</div>'


def _fault(answer: Any, expected: ArrayLike, tolerance: float) -> str | None:
    try:
        check_close("Your answer", answer, expected, tolerance)
    except AssertionError as error:
        return str(error)
    return None


@documented(like=check_close)
def check_exercise(
    answer: Any,
    expected: ArrayLike,
    tolerance: float = 1e-6,
    *,
    slips: Mapping[str, ArrayLike] | None = None,
) -> Verdict:
    """Say whether an answer is right, and if not, what kind of mistake it shows.

    Parameters
    ----------
    answer
        The student's number or array; `...` while the exercise is still open.
    slips
        From a piece of advice to the wrong answer that calls for it.

    Returns
    -------
    Verdict
        A notebook shows it as a sentence. It is true if the answer is right.
    """
    if answer is Ellipsis:
        return Verdict("open", "Not answered yet. Replace the ... above, and run both cells.")
    if (fault := _fault(answer, expected, tolerance)) is None:
        return Verdict("right", "✓ Right.")
    known = (text for text, slip in (slips or {}).items() if not _fault(answer, slip, tolerance))
    return Verdict("wrong", f"✗ Not yet. {next(known, fault)}")
