"""The texts that several docstrings share, and the decorator that fills them in."""

import inspect
import re
from collections.abc import Callable, Sequence
from textwrap import fill
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# For each argument of this name that a `documented` function does not explain itself.
ARGUMENTS = {
    "ds": "A recording with a lead field.",
    "active": "(start, stop) in seconds, both included; None leaves an end open. By default, all "
    "from the stimulus on.",
    "baseline": "(start, stop) in seconds, without the response; by default all before the "
    "stimulus.",
    "condition": "The name of the condition whose trials to use; by default all trials.",
    "rank": "Use at most this many dimensions. By default the rank is found from the data.",
    "clean": "Allow for artefacts, as `mn.clean` does; the result's `attrs['cleaning']` says what "
    "was left out. False takes the data as they are.",
    "noise": '"white", "diagonal", "full" (`noise_cov`, or else the baseline\'s), "learned" (from '
    'the trials, or else the baseline and head model), or "auto" for what the data call for.',
    "progress": "Show a bar.",
    "atlas": 'In place of the AAL atlas: the person\'s FreeSurfer volume, as "aparc+aseg.mgz", or '
    'a NIfTI image in MNI space with its names, as `(image, {1: "name", ...})`.',
    "smooth": "The full width at half maximum of a Gaussian blur, in metres.",
    "event_id": "The events to keep, as a list, or a dict from condition to code.",
    "epoch": "(start, stop) of a trial around its event, in seconds; by default (-0.2, 0.5).",
}
# What See Also says of each function.
PURPOSES = {
    "load": "Read a recording.",
    "check": "See what was read and assumed.",
    "clean": "See what cleaning leaves out, and overrule it.",
    "scan": "Map the activity.",
    "peaks": "List a map's peaks.",
    "time_courses": "Get the activity at a place over time.",
    "to_epochs": "Take single trials on to MNE.",
    "scan_over_time": "Map the activity at each moment.",
    "find_sources": "Fit as many dipoles as the data show.",
    "fit_sources": "Remove, add and refit dipoles by hand.",
    "count_sources": "Count the sources without a head model.",
    "power_change": "Map the rise or fall of a rhythm.",
    "time_frequency": "Follow the power at a place over time and frequency.",
    "contrast": "Compare the power of two conditions.",
    "difference": "Compare two evoked responses.",
    "plots.slices": "Draw a map over the MRI.",
}
_PARAMETERS = re.compile(r"(?ms)^Parameters\n-+\n(.*?)(?:\n\n(?=\S)|\Z)")
_ENTRY = re.compile(r"(?m)^(\S.*)\n((?:\n* .*\n?)+)")


def explained(function: Callable[..., Any]) -> dict[str, str]:
    """The text under each heading of Parameters, such as "first, second" or "**options"."""
    section = _PARAMETERS.search(inspect.getdoc(function) or "")
    entries = _ENTRY.findall(section[1]) if section else []
    return {heading: " ".join(text.split()) for heading, text in entries}


def _section(title: str, entries: dict[str, str]) -> str:
    lines = [
        f"{heading}\n" + fill(text, 88, initial_indent="    ", subsequent_indent="    ")
        for heading, text in entries.items()
    ]
    return "\n".join([title, "-" * len(title), *lines]) if entries else ""


def documented(
    like: Callable[..., Any] | None = None, without: Sequence[str] = (), see: Sequence[str] = ()
) -> Callable[[Function], Function]:
    """Explain the arguments that a docstring leaves out, as `like` does or else from ARGUMENTS.

    A text that begins with "..." adds to the shared one. `**options` are taken to be the other
    arguments of `like`, less those in `without`. `see` names the neighbours under See Also.
    """

    def complete(function: Function) -> Function:
        doc, own = inspect.getdoc(function) or "", explained(function)
        theirs = explained(like) if like else {}
        shared, names = ARGUMENTS | theirs, inspect.signature(function).parameters
        entries, headings = {}, [*own, *theirs, *ARGUMENTS]
        for name in names:
            heading = next((h for h in headings if name in re.findall(r"\w+", h)), None)
            if heading is not None:
                common = shared.get(heading, "")
                text = own.get(heading, common)
                entries[heading] = common + text[3:] if text.startswith("...") else text
        others = {}
        if any(one.kind is one.VAR_KEYWORD for one in names.values()):
            others = {h: text for h, text in theirs.items() if h not in (*names, *without)}
        before, *_, after = _PARAMETERS.split(doc) if own else (doc, "")
        rest, heading, examples = after.partition("Examples\n---")
        parts = [before, _section("Parameters", entries), _section("Other Parameters", others)]
        parts += [rest, _section("See Also", {name: PURPOSES[name] for name in see})]
        function.__doc__ = "\n\n".join(filter(None, map(str.strip, [*parts, heading + examples])))
        return function

    return complete
