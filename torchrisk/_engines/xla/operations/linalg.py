"""Matrix products, and factorisations of small matrices.

Reversed, a batch of matrices is `(column, row, ...)`. The factorisations are written out here, a
column at a time, because LAPACK takes one matrix a call, and these take all scenarios at once.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..refusal import OTHERWISE, Unsupported
from .reductions import total
from .shapes import tril, triu
from .table import Array, aligned, require, translates

# The code grows with a matrix's size, and LAPACK is the faster from about here.
_LARGEST_FACTORED = 24
# Up to this many terms, a product is faster as element-wise operations than as a call.
_MOST_TERMS, _MOST_BATCHED_TERMS = 4, 16


def _transposed(a: Array) -> Array:
    return a.swapaxes(0, 1)


@translates("mm", "bmm")
def _product(a: Array, b: Array) -> Array:
    if 0 < len(a) <= (_MOST_TERMS if a.ndim == 2 else _MOST_BATCHED_TERMS):
        return functools.reduce(jnp.add, [b[:, k : k + 1] * a[k : k + 1] for k in range(len(a))])
    if a.ndim == 2:
        return lax.dot(b, a)
    return jnp.moveaxis(lax.dot_general(b, a, (((1,), (0,)), ((2,), (2,)))), 0, 2)


def _added(base: Array, product: Array, beta: float, alpha: float) -> Array:
    product = product if alpha == 1 else alpha * product
    base = aligned(base, product.ndim)
    return product if beta == 0 else product + (base if beta == 1 else beta * base)


@translates("addmm", "baddbmm")
def _added_product(base: Array, a: Array, b: Array, *, beta: float = 1, alpha: float = 1) -> Array:
    return _added(base, _product(a, b), beta, alpha)


@translates("mv")
def _times_vector(a: Array, v: Array) -> Array:
    return _product(a, v[None])[0]


@translates("addmv")
def _added_vector(base: Array, a: Array, v: Array, *, beta: float = 1, alpha: float = 1) -> Array:
    return _added(base, _times_vector(a, v), beta, alpha)


translates("dot")(lambda a, b: total(a * b, (0,)))


def _size(a: Array) -> int:
    if len(a) > _LARGEST_FACTORED:
        raise Unsupported(f"a linear solve with more than {_LARGEST_FACTORED} unknowns", OTHERWISE)
    return len(a)


def _counting(a: Array, along: int) -> Array:
    """The positions along an axis, aligned with the matrices."""
    return lax.broadcasted_iota(
        jnp.int32, [n if i == along else 1 for i, n in enumerate(a.shape)], along
    )


def _swapped(a: Array, k: int, other: Array) -> Array:
    """The matrices with row `k` and row `other`, which differs between them, exchanged."""
    rows = _counting(a, 1)
    taken = a[:, k : k + 1]
    for i in range(a.shape[1]):
        taken = jnp.where(other == i, a[:, i : i + 1], taken)
    return jnp.where(rows == k, taken, jnp.where(rows == other, a[:, k : k + 1], a))


def _lu(a: Array) -> tuple[Array, Array, Array]:
    """LAPACK's packed factors, its pivots `(n, ...)` from 1 on, and whether `a` is singular."""
    rows, columns, pivots = _counting(a, 1), _counting(a, 0), []
    for k in range(_size(a)):
        pivot, largest = jnp.full(a.shape[2:], k, jnp.int32), jnp.abs(a[k, k])
        for i in range(k + 1, len(a)):
            pivot, largest = (
                jnp.where(jnp.abs(a[k, i]) > largest, i, pivot),
                jnp.fmax(jnp.abs(a[k, i]), largest),
            )
        a = _swapped(a, k, pivot[None, None])
        head = a[k : k + 1, k : k + 1]
        factors = a[k : k + 1] / jnp.where(head == 0, 1, head)
        reduced = jnp.where(columns == k, factors, a - factors * a[:, k : k + 1])
        a = jnp.where((rows > k) & (columns >= k), reduced, a)
        pivots.append(pivot + 1)
    return a, jnp.stack(pivots), jnp.any(_diagonal(a) == 0, 0)


def _diagonal(a: Array) -> Array:
    return jnp.stack([a[i, i] for i in range(len(a))])


def _matched(a: Array, b: Array) -> tuple[Array, Array]:
    ndim = max(a.ndim, b.ndim)
    a, b = aligned(a, ndim), aligned(b, ndim)
    return a, jnp.broadcast_to(b, b.shape[:2] + jnp.broadcast_shapes(a.shape[2:], b.shape[2:]))


@translates("linalg_solve_triangular")
def _triangular(
    a: Array, b: Array, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        return _transposed(
            _triangular(
                _transposed(a), _transposed(b), upper=not upper, unitriangular=unitriangular
            )
        )
    a, b = _matched(a, b)
    solved: dict[int, Array] = {}
    for i in range(_size(a))[:: -1 if upper else 1]:
        rest = functools.reduce(
            jnp.subtract, (a[j, i][None] * x for j, x in solved.items()), b[:, i]
        )
        solved[i] = rest if unitriangular else rest / a[i, i][None]
    return jnp.stack([solved[i] for i in range(len(a))], 1)


@translates("linalg_lu_solve")
def _lu_solve(
    lu: Array, pivots: Array, b: Array, *, left: bool = True, adjoint: bool = False
) -> Array:
    if not left:
        return _transposed(_lu_solve(lu, pivots, _transposed(b), adjoint=not adjoint))
    lu, b = _matched(lu, b)
    swaps = [(k, aligned(pivots[k][None, None] - 1, b.ndim)) for k in range(len(lu))]
    if adjoint:
        b = _triangular(_transposed(lu), b, upper=False)
        b = _triangular(_transposed(lu), b, upper=True, unitriangular=True)
        return functools.reduce(lambda b, swap: _swapped(b, *swap), reversed(swaps), b)
    b = functools.reduce(lambda b, swap: _swapped(b, *swap), swaps, b)
    return _triangular(lu, _triangular(lu, b, upper=False, unitriangular=True), upper=True)


@translates("_linalg_solve_ex")
def _solve(
    a: Array, b: Array, *, left: bool = True, check_errors: bool = False, transposed: bool = False
) -> Any:
    lu, pivots, singular = _lu(_transposed(a) if transposed else a)
    vector = b.ndim == 1 or b.shape == a.shape[1:]
    x = _lu_solve(lu, pivots, b[None] if vector else b, left=left, adjoint=transposed)
    return x, lu, pivots, _info(singular)


@translates("linalg_inv_ex")
def _inverse(a: Array, *, check_errors: bool = False) -> Any:
    lu, pivots, singular = _lu(a)
    return _lu_solve(lu, pivots, jnp.eye(len(a), dtype=a.dtype)), _info(singular)


def _signed_diagonal(a: Array, transposed: bool) -> tuple[Array, Array, Array]:
    """Numbers `(n, ...)` whose product is the determinant, then the factors and the pivots."""
    lu, pivots, _ = _lu(_transposed(a) if transposed else a)
    return jnp.where(pivots == _counting(pivots, 0) + 1, 1, -1) * _diagonal(lu), lu, pivots


@translates("_linalg_det")
def _determinant(a: Array, *, transposed: bool) -> Any:
    terms, lu, pivots = _signed_diagonal(a, transposed)
    return terms.prod(0), lu, pivots


@translates("_linalg_slogdet")
def _log_determinant(a: Array, *, transposed: bool) -> Any:
    terms, lu, pivots = _signed_diagonal(a, transposed)
    return jnp.sign(terms).prod(0), jnp.log(jnp.abs(terms)).sum(0), lu, pivots


@translates("linalg_cholesky_ex")
def _cholesky(a: Array, *, upper: bool = False, check_errors: bool = False) -> Any:
    a, columns = _transposed(a) if upper else a, list[Array]()
    for j in range(_size(a)):
        column = functools.reduce(jnp.subtract, (c * c[j : j + 1] for c in columns), a[j])
        columns.append(column / jnp.sqrt(column[j : j + 1]))
    lower = tril(jnp.stack(columns))
    failed = ~jnp.all(_diagonal(lower) > 0, 0)
    return _transposed(lower) if upper else lower, _info(failed)


@translates("cholesky_solve")
def _cholesky_solve(b: Array, factor: Array, upper: bool = False) -> Array:
    lower = _transposed(triu(factor)) if upper else factor
    return _triangular(_transposed(lower), _triangular(lower, b, upper=False), upper=True)


def _info(failed: Array) -> Array:
    """A failure is PyTorch's to report, whether by an error or by LAPACK's own code."""
    require(~failed)
    return failed


translates("_linalg_check_errors")(lambda info, name, is_matrix: ())
