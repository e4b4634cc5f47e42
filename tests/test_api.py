"""The public names and signatures are a promise. A line of `api.txt` may be added, never lost."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

from blm_fn._table import Table
from blm_fn.conjugate.diagnostics import Decomposition
from blm_fn.conjugate.parameters import Sample
from blm_fn.gp.kernels import Scaled, Sum
from blm_fn.selection.result import Model
from tests import public

RECORDED = Path(__file__).with_name("api.txt").read_text().splitlines()
# None still means 1e-6, and lets a value that was asked for be told from the default.
DEFAULTS_NOW_NONE = {"extra.sklearn.BayesianLinearRegression"}
RETURNED = {
    f"(returned) {kind.__name__}": kind
    for kind in (Table, Decomposition, Sample, Scaled, Sum, Model)
}


def listing():
    for name, value in (public.names() | RETURNED).items():
        if not inspect.isclass(value):
            yield name + public.signature(value)
        elif issubclass(value, Exception):
            yield f"{name} < {', '.join(base.__name__ for base in value.__bases__)}"
        else:
            yield name + (public.signature(value) if public.is_constructed(name, value) else "")
            yield from (f"{name}.{member}" for member in public.members(value))


def parameters(line):
    """The name in a recorded line, and its parameters by kind."""
    name, _, listed = line.replace("(returned) ", "").partition("(")
    arguments = ast.parse(f"def f({listed or ')'}: pass").body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults

    def described(names, values):
        pairs = zip(names, values, strict=True)
        return [(each.arg, default and ast.unparse(default)) for each, default in pairs]

    keywords = dict(described(arguments.kwonlyargs, arguments.kw_defaults))
    return name, described(arguments.args, defaults), keywords


def test_everything_public_is_recorded():
    assert sorted(set(listing()) - set(RECORDED)) == []


def test_every_recorded_call_still_works():
    """A signature may gain optional parameters. Its earlier forms stay in the record."""
    today = {name: rest for name, *rest in map(parameters, listing())}
    for name, positional, keywords in map(parameters, RECORDED):
        now_positional, now_keywords = today[name]
        if name in DEFAULTS_NOW_NONE:
            positional = [(key, "None" if value == "1e-06" else value) for key, value in positional]
        assert len(now_positional) >= len(positional), name
        for (key, default), (now_key, now_default) in zip(positional, now_positional, strict=False):
            assert now_key == key, name
            assert default in (None, now_default), name  # one that was required may gain a default
        assert keywords.items() <= now_keywords.items(), name
        added = dict(now_positional[len(positional) :]) | now_keywords
        assert all(default for key, default in added.items() if key not in keywords), name


def test_every_public_name_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    for name, value in public.names().items():
        assert value.__doc__, name
        assert f"`{name.rpartition('.')[2]}" in reference, name


def test_every_function_has_a_readable_signature_and_every_plot_an_example():
    for name, value in public.names().items():
        if inspect.isfunction(value):
            assert len(str(inspect.signature(value))) < 400, name
            assert ">>>" in value.__doc__ or not name.startswith("extra.plot"), name


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


def test_the_formula_has_the_same_names_under_both_its_paths():
    old, new = map(importlib.import_module, ("blm_fn.extra.formula", "blm_fn.formula"))
    assert all(getattr(old, name) is getattr(new, name) for name in new.__all__)
    assert python("import blm_fn as blm; blm.formula.fit").returncode == 0


def test_importing_loads_only_what_is_required():
    code = (
        "import sys, scipy.linalg, scipy.special, attrs; before = set(sys.modules); "
        "import blm_fn; print(*set(sys.modules) - before)"
    )
    loaded = python(code).stdout.split()
    assert "blm_fn" in loaded
    assert {name.partition(".")[0] for name in loaded} - sys.stdlib_module_names <= {
        "blm_fn",
        "numpy",
    }


@pytest.mark.parametrize(
    ("extra", "package"),
    [
        ("plot", "matplotlib"),
        ("formula", "formulaic"),
        ("sklearn", "sklearn"),
        ("dask", "dask"),
        ("strategies", "hypothesis"),
    ],
)
def test_a_missing_extra_is_named(extra, package):
    result = python(f"import sys; sys.modules[{package!r}] = None; import blm_fn.extra.{extra}")
    assert f'pip install ".[{extra}]"' in result.stderr
