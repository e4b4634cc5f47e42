"""The public API, found by walking each module's `__all__`."""

import importlib
import inspect

import attrs

MODULES = [
    "blm_fn",
    *(
        f"blm_fn.{name}"
        for name in ("distributions", "linalg", "noise", "gp", "dlm", "mixed", "selection")
    ),
    *(f"blm_fn.extra.{name}" for name in ("dask", "formula", "plot", "sklearn", "strategies")),
]


def names():
    """{qualified name: object}, without the modules."""
    return {
        f"{module}.{name}".removeprefix("blm_fn."): value
        for module in MODULES
        for name in importlib.import_module(module).__all__
        if not inspect.ismodule(value := getattr(importlib.import_module(module), name))
    }


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(
        inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])
    )


def members(kind):
    own = {
        name for base in kind.__mro__ if base.__module__.startswith("blm_fn") for name in vars(base)
    }
    fields = {field.name for field in attrs.fields(kind)} if attrs.has(kind) else set()
    for name in sorted(own | fields):
        if not name.startswith(("_", "set_")):
            value = getattr(kind, name, None)
            yield f"{name}{signature(value)}" if inspect.isfunction(value) else name


def is_constructed(name, kind):
    """Whether users call this class. The others are bases, or come only from the verbs."""
    results = (
        "Posterior",
        "Belief",
        "Statistics",
        "Mixture",
        "Run",
        "Smoothed",
        "Means",
        "Robust",
        "Result",
        "Design",
        "Problem",
        "Stack",
        "Average",
        "Fit",
    )
    return not (inspect.isabstract(kind) or name.startswith("(") or name.endswith(results))
