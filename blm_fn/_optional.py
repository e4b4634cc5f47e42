"""Optional dependencies: a message that names the extra, and progress bars."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def needs(extra: str) -> Iterator[None]:
    """Wrap the imports that an extra provides."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"This needs blm_fn's optional '{extra}' extra ({error}). "
            f'In a clone of the repository, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error


@contextmanager
def progress_bar(
    shown: bool, unit: str, total: int | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts finished work, on a tqdm bar if one was asked for."""
    if not shown:
        yield lambda _: None
        return
    with needs("progress"):
        from tqdm import tqdm
    with tqdm(total=total, unit=f" {unit}") as bar:
        yield bar.update
