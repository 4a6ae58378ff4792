"""One message for two readers: Python for those who write code, controls for those who do not.

A message is plain text on its way: it is joined to others, remembered, and kept in `attrs`. So it
is always made in its Python wording, and the page exchanges the parts that `worded` has seen.
"""

import re

_on_page: dict[str, str] = {}


def worded(in_code: str, *, page: str) -> str:
    """`in_code`, which the explorer shows as `page`. Give a whole clause or more."""
    _on_page[in_code] = page
    return in_code


def seconds(*times: float, digits: int = 4) -> str:
    """A time or a span, as "0.1 to 0.3 s". The page, whose controls take ms, says it in ms."""
    rounded = [f"{time:.{digits}g}" for time in times]
    in_ms = " to ".join(f"{1000 * float(time):.10g}" for time in rounded)
    return worded(f"{' to '.join(rounded)} s", page=f"{in_ms} ms")


def on_page(text: str) -> str:
    """A message as the explorer shows it."""
    # The longest first, since a sentence may hold a time that is worded too.
    for part in sorted((part for part in list(_on_page) if part in text), key=len, reverse=True):
        # Not the end of a longer number, nor the start of a longer word.
        before, after = r"(?<![\w.-])" * part[0].isalnum(), r"(?!\w)" * part[-1].isalnum()
        text = _on_page[part].join(re.split(before + re.escape(part) + after, text))
    return text.strip()
