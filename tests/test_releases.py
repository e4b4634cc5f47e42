"""What each release documented still holds. The files in `releases` are a promise: never edit them.

An output must be the same to the letter, unless its fence has a tag:

    error=0.02   from a quadrature or a sampler, with that stated error in a probability
    report       a printed report, whose numbers are promised and whose layout is not

From 1.2.0 on, a report's tag has its error too.
"""

import doctest
import re
from decimal import Decimal
from pathlib import Path

import pytest

from tests.pages import printed_examples

RELEASES = Path(__file__).with_name("releases")
NUMBER = re.compile(r"(?<![\w.\-])-?\d+\.?\d*(?:e[-+]?\d+)?(?![\w%\-])")
PASSED_OVER = re.compile(r"an average of \d+|^> marks .*\n|(?<= )>(?=-?\d)", re.M)
"""The count of a quadrature's nodes, and the marks that show a moment as a bound."""

QUADRATURE = doctest.register_optionflag("QUADRATURE")

SHIFT_PER_ERROR = 1 / (3.92 * 0.0584)
"""In widths of a normal law's 95% interval, how far an error in a probability moves its end."""


def last_digit(number):
    return 10.0 ** Decimal(number).as_tuple().exponent


def words(line):
    return NUMBER.sub(" ", line).split()


def within_error(printed, shown, error):
    """The same words, and numbers within rounding and the error. A line ends with its interval."""
    printed, shown = (PASSED_OVER.sub("", text).splitlines() for text in (printed, shown))
    if list(map(words, printed)) != list(map(words, shown)):
        return False
    for new_line, old_line in zip(printed, shown, strict=True):
        old = NUMBER.findall(old_line)
        width = abs(float(old[-1]) - float(old[-2])) if len(old) > 1 else 0.0
        for now, then in zip(NUMBER.findall(new_line), old, strict=True):
            allowed = 1.001 * last_digit(then) + error * SHIFT_PER_ERROR * width
            if abs(float(now) - float(then)) > allowed:
                return False
    return True


def shows(text, number):
    """Whether some text has a number, rounded to at least two digits or not at all."""
    for other in NUMBER.findall(text):
        rounding = (last_digit(other) + last_digit(number)) / 2
        informative = rounding <= 0.06 * abs(float(number)) or float(other) == float(number)
        if informative and abs(float(other) - float(number)) <= rounding:
            return True
    return False


def same_numbers(printed, shown):
    """Each number is on a line with its row's label, or anywhere if it was in a note.

    A report may give a coefficient's `scale` without its `std`, which follows from that.
    """
    columns = []
    for line in shown.splitlines():
        if line.startswith("  "):
            columns = line.split()
        elif "  " in line:
            label, *numbers = line.split()
            rows = [row for row in printed.splitlines() if row.split()[:1] == [label]]
            promised = [n for name, n in zip(columns, numbers, strict=True) if name != "std"]
            if not any(all(shows(row, number) for number in promised) for row in rows):
                return False
        elif not all(shows(printed, number) for number in NUMBER.findall(line)):
            return False
    return True


def rows_in(report):
    """The label and the numbers of each row of a report's tables."""
    rows = (line.split("  ", 1) for line in report.splitlines() if "  " in line.strip())
    return [(label, numbers) for label, rest in rows if (numbers := NUMBER.findall(rest))]


def same_rows(printed, shown, error):
    """Each number is in a row with its label, within rounding and the error."""

    def holds(row, old):
        width = float(max(old, key=float)) - float(min(old, key=float))
        slack = error * SHIFT_PER_ERROR * width
        return all(
            any(abs(float(now) - float(then)) <= 1.001 * last_digit(then) + slack for now in row)
            for then in old
        )

    today = rows_in(printed)
    return all(
        any(name == label and holds(row, old) for name, row in today)
        for label, old in rows_in(shown)
    )


def agrees(printed, shown, tag):
    if tag.startswith("report error="):
        return same_rows(printed, shown, float(tag.removeprefix("report error=")))
    if tag == "report":
        return same_numbers(printed, shown)
    if tag:
        return within_error(printed, shown, float(tag.removeprefix("error=")))
    return printed == shown


def name_of(path):
    return f"{path.parent.name}/{path.name}"


@pytest.mark.parametrize("page", sorted(RELEASES.glob("*/*.md")), ids=name_of)
def test_the_manual_of_a_release_still_holds(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in printed_examples(page):
        assert agrees(*example), f"{example.printed}\nwas\n{example.shown}"


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        if optionflags & QUADRATURE:
            return within_error(got, want, 0.002)
        return super().check_output(want, got, optionflags)


@pytest.mark.parametrize("path", sorted(RELEASES.glob("*/docstrings.txt")), ids=name_of)
def test_the_docstrings_of_a_release_still_hold(path):
    examples = doctest.DocTestParser().get_doctest(path.read_text("utf-8"), {}, path.name, None, 0)
    failed, tried = doctest.DocTestRunner(Checker(), verbose=False).run(examples)
    assert failed == 0 < tried


@pytest.mark.parametrize(
    ("printed", "tag", "expected"),
    [
        ("    mean  lower  upper\nx   5.01   3.01   7.01\nn = 9", "error=0.002", True),
        ("    mean  lower  upper\nx   5.10   3.00   7.00\nn = 9", "error=0.002", False),
        ("9 rows\nx 5.0 (3.0, 7.0)", "report", True),
        ("9 rows\nx 5.0 (3.0, 7.2)", "report", False),
        ("9 rows\nz 5.0 (3.0, 7.0)", "report", False),
        ("x 5.0 (3.0, 7.0)", "report", False),
        ("x  3.01  5.03  7.00", "report error=0.002", True),
        ("x  3.01  5.10  7.00", "report error=0.002", False),
        ("z  3.00  5.00  7.00", "report error=0.002", False),
    ],
)
def test_a_changed_number_is_noticed(printed, tag, expected):
    shown = "    mean  lower  upper\nx   5.00   3.00   7.00\nn = 9"
    assert agrees(printed, shown, tag) == expected
