"""Timing, memory, the check that both sides agree, and the rows of the report."""

import time
import tracemalloc

import numpy as np


def timed(work):
    """The time of one call, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def repeated(work, times):
    """Work that is too short to time alone, done many times."""
    return lambda: [work() for _ in range(times)][-1]


def race(ours, theirs, rounds=7):
    """Each side's best time and its result. They take turns, so a slow spell falls on both."""
    times, results = [[], []], [None, None]
    for _ in range(rounds):
        for side, work in enumerate((ours, theirs)):
            time.sleep(0.2)  # let the other side's BLAS threads stop spinning
            for _ in range(3):
                seconds, results[side] = timed(work)
                times[side].append(seconds)
                if seconds > 0.5:
                    break
    return [(min(own), result) for own, result in zip(times, results, strict=True)]


def peak_megabytes(work):
    """The most that numpy and Python allocate during a call."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def agree(ours, theirs, tolerance=1e-8):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    error = np.abs(ours - theirs).max() / np.abs(theirs).max()
    if ours.shape != theirs.shape or not error <= tolerance:
        raise AssertionError(f"The two sides differ by {error:.2g}")


def duration(seconds):
    unit, name = next(
        u for u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= u[0] or u[0] == 1e-6
    )
    return f"{seconds / unit:.3g} {name}"


def _verdict(value, target, unit=""):
    if target is None:
        return "| |"
    return f"≤ {target:.4g}{unit} | {'met' if value <= target else 'MISSED'} |"


def ratio(work, ours, peer, theirs, target=None):
    cells = work, duration(ours), peer, duration(theirs), f"{ours / theirs:.3g}"
    return f"| {' | '.join(cells)} | {_verdict(ours / theirs, target)}"


def memory(work, megabytes, target):
    return f"| {work} | {megabytes:.0f} MB | | | | {_verdict(megabytes, target, ' MB')}"


def skipped(work, reason):
    return f"| {work} | | {reason} | | | | skipped |"


def figure(work, value, least=None, most=None):
    """A row for a number that is not a time, with the range that it should be in."""
    if least is None:
        return f"| {work} | {value:.4g} | | | | {_verdict(value, most)}"
    verdict = "met" if least <= value <= most else "MISSED"
    return f"| {work} | {value:.4g} | | | | {least:g} to {most:g} | {verdict} |"
