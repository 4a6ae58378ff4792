"""Checks that say what is wrong with an answer, but not what is right."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.course.mysteries import mystery, mystery_answer
from meg_nb.course.students import known_as
from meg_nb.support.checks import Array, check_choice
from meg_nb.support.docstrings import documented

_NEAR = 0.01


def _numbers(name: str, answer: Any) -> Array:
    if answer is None:
        raise AssertionError(f"{name} is None. Does your function return its result?")
    try:
        values = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        raise AssertionError(f"{name} should be a number or an array of numbers.") from None
    if not np.isfinite(values).all():
        if any(one is None for one in np.asarray(answer, dtype=object).flat):  # NumPy's NaN
            raise AssertionError(f"{name} holds None. Does your function return its result?")
        raise AssertionError(f"{name} holds NaN or infinite values. Look for a division by zero.")
    return values


def check_close(name: str, answer: Any, expected: ArrayLike, tolerance: float = 1e-6) -> None:
    """Raise an AssertionError that names the kind of mistake, unless `answer` is as expected.

    Parameters
    ----------
    name
        What to call the answer in the message.
    answer
        A number or an array.
    expected
        The right number or array.
    tolerance
        As a share of the largest expected value, so that it means the same in any unit.
    """
    values, right = _numbers(name, answer), np.asarray(expected, dtype=float)

    def agrees(candidate: Array) -> bool:
        return bool(np.abs(candidate - right).max() <= tolerance * np.abs(right).max())

    if not right.ndim and values.size == 1:  # such as a DataArray with a dimension left over
        values = values.reshape(())
    if values.shape != right.shape:
        if not right.ndim:
            raise AssertionError(f"{name} should be one number, but has shape {values.shape}.")
        hint = " Is it transposed?" * (values.shape[::-1] == right.shape)
        raise AssertionError(f"{name} has shape {values.shape}, not {right.shape}.{hint}")
    if agrees(values):
        return
    if agrees(-values):
        fault = "has the wrong sign"
    elif (
        values.size > 1
        and values.any()
        and agrees(values * (right * values).sum() / (values**2).sum())
    ):
        fault = "is off by a constant factor: check what you divide by, and the units"
    elif values.all() and agrees(1 / values):
        fault = "is upside down: check your ratio"
    else:
        fault = "is not what the definition gives: go through it term by term"
    raise AssertionError(f"{name} {fault}.")


@documented(like=mystery)
def check_mystery(student: str, question: str, answer: Any, secret: str | None = None) -> None:
    """Raise an AssertionError unless `answer` is right for the student's mystery recording.

    Parameters
    ----------
    student
        ... While nbgrader autogrades, it must be the one being graded.
    question
        "faulty_sensor", a name; "n_components", a number; "places", (source, 3) in metres, each
        within 1 cm; or "shared_frequency", in Hz within 1 Hz.
    answer
        The student's.
    """
    check_choice(
        "question", question, ("faulty_sensor", "n_components", "places", "shared_frequency")
    )
    truth = mystery_answer(known_as(student), secret)
    if question == "places":
        _check_places(_numbers("places", answer), schema.positions(truth))
    elif question == "faulty_sensor":
        if np.ravel(answer).tolist() != [truth["faulty_sensor"].item()]:
            raise AssertionError("That sensor is sound. Compare the sensors in the baseline.")
    elif question == "n_components":
        if not np.array_equal(_numbers(question, answer).ravel(), [truth["n_components"]]):
            raise AssertionError("That is not the number of independent time courses.")
    elif (given := _numbers(question, answer)).size != 1 or abs(
        given - truth["frequency"].values[0]
    ) > 1:
        raise AssertionError("That is not the frequency that two sources share.")


def _check_places(places: Array, truth: Array) -> None:
    if places.ndim != 2 or places.shape[1] != 3:
        raise AssertionError(f"places has shape {places.shape}; give one row (x, y, z) a source.")
    if np.abs(places).max(initial=0) > 0.5:
        raise AssertionError("The places lie outside the head. Give metres.")
    near = np.linalg.norm(places[:, None] - truth, axis=2) <= _NEAR
    if strays := int((~near.any(axis=1)).sum()):
        raise AssertionError(f"{strays} of your {len(places)} places have no source within 1 cm.")
    if near.sum(axis=0).max() > 1:
        raise AssertionError("Two of your places are the same source.")
    if not near.any(axis=0).all():
        raise AssertionError("Your places are right, but they are not all of the sources.")
