import inspect
import re
from operator import attrgetter

import pytest

import meg_nb as mn
from meg_nb.support.docstrings import ARGUMENTS, PURPOSES, documented, explained

FUNCTIONS = [
    function
    for module in (mn, mn.plots, mn.course, mn.datasets)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=attrgetter("__name__"))
def test_each_argument_is_explained_on_the_spot(function):
    assert not re.search(r"(?m)[Aa]s for `|^\s*\.\.\. [A-Z]", function.__doc__)
    if headings := explained(function):
        named = re.findall(r"\w+", " ".join(headings))
        assert sorted(named) == sorted(inspect.signature(function).parameters)


def test_passed_on_options_are_spelled_out():
    options = mn.contrast.__doc__.partition("Other Parameters")[2]
    assert "\nloading\n" in options
    assert "\ncondition\n" not in options


def test_own_text_replaces_or_extends_the_shared():
    @documented(see=["scan"])
    def method(ds, rank, progress):
        """Do it.

        Parameters
        ----------
        progress
            ... It is green.
        ds
            Anything.

        Examples
        --------
        None.
        """

    assert list(explained(method).items()) == [
        ("ds", "Anything."),
        ("rank", ARGUMENTS["rank"]),
        ("progress", "Show a bar. It is green."),
    ]
    assert method.__doc__.endswith("scan\n    Map the activity.\n\nExamples\n--------\nNone.")
    assert all(callable(attrgetter(name)(mn)) for name in PURPOSES)
