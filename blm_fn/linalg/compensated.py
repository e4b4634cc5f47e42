"""Matrix-vector products to about 100 bits, from ordinary BLAS calls.

Both operands are cut into slices so short that a dot product of two slices has no rounding
error, in any order of summation (Ozaki's error-free splitting). A value to this precision is a
`Pair`, the unevaluated sum of two float64 arrays. `longdouble` would not be portable.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy.linalg import blas

from blm_fn._record import Array

Pair: TypeAlias = tuple[Array, Array]

_MATRIX_BITS = 26
_BLOCK_ENTRIES = 2**15


def two_sum(a: Array, b: Array) -> Pair:
    """a + b, rounded, and the rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def total(terms: Array) -> Pair:
    """The sum along the first axis."""
    partial = np.empty_like(terms)
    partial[0] = terms[0]
    for i in range(1, len(terms)):
        np.add(partial[i - 1], terms[i], out=partial[i])
    return two_sum(partial[-1], two_sum(partial[:-1], terms[1:])[1].sum(axis=0))


def _slice_in_place(parts: Array, bits: int) -> None:
    """Move `bits` bits at a time from parts[-1], which is within ±1, to the other parts."""
    for i, part in enumerate(parts[:-1], start=1):
        rounder = 1.5 * 2.0 ** (52 - i * bits)
        np.add(parts[-1], rounder, out=part)
        part -= rounder
        parts[-1] -= part


def _sliced_blocks(X: Array) -> Iterator[tuple[slice, Array, Array]]:
    """For each block of rows: three slices of its transpose, and the columns' scales."""
    n, p = X.shape
    step = min(max(_BLOCK_ENTRIES // p, 64), 2048)
    for start in range(0, n, step):
        block = X[start : start + step]
        parts = np.empty((3, p, len(block)))
        parts[2] = block.T
        largest = np.abs(parts[2], out=parts[0]).max(axis=1)
        scales = np.ldexp(1.0, np.maximum(np.frexp(largest)[1], -1000))
        parts[2] *= 1 / scales[:, None]
        _slice_in_place(parts, _MATRIX_BITS)
        yield slice(start, start + step), parts, np.where(largest > 0, scales, 0.0)


def _terms(parts: Array, high: Array, low: Array) -> Array:
    """Rows that sum to (high + low) @ (the sum of the parts), the leading ones exact."""
    bits = 53 - _MATRIX_BITS - max(len(high) - 1, 2**9).bit_length()
    exponent = int(np.frexp(np.abs(high).max())[1])
    pieces = np.empty((51 // bits + 1, len(high)))
    np.ldexp(high, -exponent, out=pieces[-1])
    _slice_in_place(pieces, bits)
    pieces[-1] += np.ldexp(low, -exponent)
    first, second, third = pieces @ parts
    small = first[-1] + second[2:].sum(axis=0) + third.sum(axis=0)
    terms: Array = np.ldexp(np.vstack([first[:-1], second[:2], small]), exponent)
    return terms


def _block_residual(y: Array, parts: Array, scales: Array, theta: Pair) -> Pair:
    return total(np.vstack([y, _terms(parts, -scales * theta[0], -scales * theta[1])]))


def _add_block_product(so_far: Pair, parts: Array, scales: Array, v: Pair) -> Pair:
    return total(np.vstack([*so_far, _terms(parts.transpose(0, 2, 1), *v) * scales]))


def residual(y: Array, X: Array, theta: Pair) -> Pair:
    """y − Xθ."""
    theta = two_sum(*theta)
    high = np.empty(len(y))
    low = np.empty(len(y))
    for rows, parts, scales in _sliced_blocks(X):
        high[rows], low[rows] = _block_residual(y[rows], parts, scales, theta)
    return high, low


def transposed_product(X: Array, v: Pair) -> Pair:
    """X′v."""
    result: Pair = np.zeros(X.shape[1]), np.zeros(X.shape[1])
    for rows, parts, scales in _sliced_blocks(X):
        result = _add_block_product(result, parts, scales, (v[0][rows], v[1][rows]))
    return result


def gradient(y: Array, X: Array, theta: Pair) -> tuple[Pair, float]:
    """X′r and ‖r‖ for r = y − Xθ, slicing X once and keeping no vector of length n."""
    theta = two_sum(*theta)
    sizes = []
    result: Pair = np.zeros(X.shape[1]), np.zeros(X.shape[1])
    for rows, parts, scales in _sliced_blocks(X):
        r = _block_residual(y[rows], parts, scales, theta)
        result = _add_block_product(result, parts, scales, r)
        sizes.append(blas.dnrm2(r[0]))
    return result, math.hypot(*sizes)


def two_product(a: Array, b: Array) -> Pair:
    """a·b, rounded, and the rounding error (Dekker's method)."""

    def halves(x: Array) -> Pair:
        scaled = x * (2.0**27 + 1)
        high = scaled - (scaled - x)
        return high, x - high

    a_high, a_low = halves(a)
    b_high, b_low = halves(b)
    product = a * b
    error = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    return product, error


QUICK_BITS = 20
"""The bits of precision that `quick_gradient` gains over float64."""


def _rounded(values: Array, exponent: int) -> Array:
    """Values rounded to multiples of 2^exponent."""
    rounder = math.ldexp(1.5, exponent + 52)
    return (values + rounder) - rounder


def quick_gradient(
    columns: Array, y: Pair, theta: Array, lengths: Array
) -> tuple[Array, Array, float]:
    """A θ near the one given, with X′r and ‖r‖ there, from two slices and few calls.

    `columns` is X′, and is overwritten; `lengths` are its rows'. θ is rounded so that its product
    with the first slice is exact.
    """
    scales = np.ldexp(1.0, np.frexp(lengths)[1])
    columns /= scales[:, None]
    first = _rounded(columns, -QUICK_BITS)
    second = np.subtract(columns, first, out=columns)
    # Each column now has length 1 at most, so its products with v sum to ‖v‖ at most.
    spare = 51 - QUICK_BITS
    scaled = theta * scales
    scaled = _rounded(scaled, math.frexp(blas.dasum(scaled))[1] - spare)
    high, low = two_sum(y[0], -scaled.dot(first))
    low += y[1] - scaled.dot(second)
    leading = _rounded(high, math.frexp(blas.dnrm2(high))[1] - spare)
    whole = high + low
    rest = (high - leading) + low
    gradient = first.dot(leading) + (first.dot(rest) + second.dot(whole))
    return scaled / scales, gradient * scales, blas.dnrm2(whole)
