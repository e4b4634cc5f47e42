"""Run the examples of a Markdown page."""

import contextlib
import io
import re
from typing import NamedTuple

EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text ?([^\n]*)\n(.*?)```)?", re.S)


class Example(NamedTuple):
    printed: str
    shown: str
    tag: str  # what follows "text" on the fence of the output


def printed_examples(page):
    """What each block of code prints today, beside what the page shows."""
    namespace = {"__name__": "page"}
    for code, tag, shown in EXAMPLE.findall(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, page.name, "exec"), namespace)
        yield Example(output.getvalue(), shown, tag)
