"""The manual's code runs, prints what the manual says it prints, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from blm_fn.examples.__main__ import NAMES
from tests.pages import printed_examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def pictures_of(page):
    return set(re.findall(r"images/(\w+)\.png", page.read_text("utf-8")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in printed_examples(page):
        assert example.printed == example.shown
    text = page.read_text("utf-8")
    prose = re.sub(r"```.*?```|`.*?`", "", text, flags=re.S)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", prose):
        assert anchor in anchors_of(page.parent / target if target else page)
    if page.name == "casebook.md":
        assert {path.stem for path in tmp_path.iterdir()} == pictures_of(page)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def examples(*arguments):
    command = [sys.executable, "-m", "blm_fn.examples", *arguments]
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", check=False
    )


def test_every_example_runs_and_draws(tmp_path):
    result = examples("--plots", str(tmp_path / "new"))
    assert (result.returncode, "Warning" in result.stderr) == (0, False)
    assert re.findall(r"^== (\w+):", result.stdout, re.M) == list(NAMES)
    assert "nan" not in result.stdout
    drawn = {path.stem for path in (tmp_path / "new").glob("*.png")}
    drawn.add("satellite")  # by benchmarks/maps.py, from data that are not distributed
    drawn |= pictures_of(ROOT / "docs" / "casebook.md")
    assert {path.stem for path in (ROOT / "docs" / "images").iterdir()} <= drawn
    assert {"polynomial_marginals", "polynomial_probabilities", "interpolator_band"} <= drawn


def test_one_example_by_name():
    assert examples("stackloss").stdout.count("== ") == 1
    assert "choose from" in examples("absent").stderr


def test_the_examples_stop_quietly_when_nobody_reads():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-m", "blm_fn.examples"], **pipes) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""
