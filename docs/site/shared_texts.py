"""Griffe reads source without running it, and so would miss what `@documented` fills in."""

import re

import griffe

_NEIGHBOUR = re.compile(r"(?m)^([\w.]+)\n    (.*)")


class SharedTexts(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        if any(str(one.value).startswith("documented(") for one in func.decorators):
            text, heading, rest = griffe.dynamic_import(func.path).__doc__.partition("See Also\n")
            neighbours, gap, rest = rest.partition("\n\n")
            links = _NEIGHBOUR.sub(r"- [`mn.\1`][meg_nb.\1]: \2", neighbours)
            func.docstring.value = text + heading + links + gap + rest
