"""SciPy's BLAS and LAPACK, in place and without the GIL, which their Python wrappers hold.

Every matrix is float64 and contiguous by columns, and a symmetric or triangular one is in its upper triangle. Fortran
takes every argument by its address.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from bigglmm.arrays import Floats

_UPPER = b"U"
_LEFT, _RIGHT = b"L", b"R"
_PLAIN, _TRANSPOSED = b"N", b"T"
_UNIT_DIAGONAL, _STORED_DIAGONAL = b"U", b"N"
_SCALARS = {value: ctypes.pointer(ctypes.c_double(value)) for value in (-2.0, -1.0, 0.0, 1.0)}


@cache
def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    """Return a routine from among those that SciPy exports to Cython, as a function that releases the GIL."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = name_type(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(get_pointer(capsule, get_name(capsule)))


@cache
def _integer(value: int) -> object:
    return ctypes.pointer(ctypes.c_int(value))


def _matrix(a: Floats) -> tuple[int, object]:
    """Return the two arguments that stand for a matrix: its address and its leading dimension."""
    assert a.flags.f_contiguous and a.dtype == np.float64
    return a.ctypes.data, _integer(len(a))


def _call(name: str, *arguments: object) -> None:
    _routine(name, len(arguments))(*arguments)


def _call_on_triangle(name: str, a: Floats, *flags: bytes) -> bool:
    """Call a LAPACK routine that overwrites one triangle, and return whether it succeeded."""
    status = ctypes.c_int()
    _call(name, _UPPER, *flags, _integer(len(a)), *_matrix(a), ctypes.byref(status))
    return not status.value


def cholesky(a: Floats) -> bool:
    """Overwrite a with the R for which it is R'R, and return whether there is one."""
    return _call_on_triangle("dpotrf", a)


def invert_triangle(r: Floats) -> None:
    """Overwrite R with its inverse."""
    _call_on_triangle("dtrtri", r, _STORED_DIAGONAL)


def square_triangle(r: Floats) -> None:
    """Overwrite R with RR'."""
    _call_on_triangle("dlauum", r)


def solve_triangle(r: Floats, b: Floats, *, transposed: bool = False, unit_diagonal: bool = False) -> None:
    """Overwrite b with R^-1 b, or with R'^-1 b."""
    operation = _TRANSPOSED if transposed else _PLAIN
    diagonal = _UNIT_DIAGONAL if unit_diagonal else _STORED_DIAGONAL
    _call("dtrsm", _LEFT, _UPPER, operation, diagonal, *map(_integer, b.shape), _SCALARS[1], *_matrix(r), *_matrix(b))


def gram(a: Floats, out: Floats, *, scale: float = 1, add: bool = False) -> None:
    """Write scale a'a to `out`, or add it."""
    sizes = map(_integer, a.shape[::-1])
    _call("dsyrk", _UPPER, _TRANSPOSED, *sizes, _SCALARS[scale], *_matrix(a), _SCALARS[float(add)], *_matrix(out))


def times_symmetric(b: Floats, s: Floats, out: Floats, *, scale: float) -> None:
    """Write scale b s to `out`, where s is symmetric."""
    sizes = map(_integer, out.shape)
    _call("dsymm", _RIGHT, _UPPER, *sizes, _SCALARS[scale], *_matrix(s), *_matrix(b), _SCALARS[0], *_matrix(out))


def inner_product(a: Floats, b: Floats, out: Floats) -> None:
    """Write a'b to `out`."""
    sizes = map(_integer, (*out.shape, a.shape[0]))
    _call("dgemm", _TRANSPOSED, _PLAIN, *sizes, _SCALARS[1], *_matrix(a), *_matrix(b), _SCALARS[0], *_matrix(out))


def subtract_outer_product(a: Floats, b: Floats, out: Floats) -> None:
    """Subtract a b' from `out`."""
    sizes = map(_integer, (*out.shape, a.shape[1]))
    _call("dgemm", _PLAIN, _TRANSPOSED, *sizes, _SCALARS[-1], *_matrix(a), *_matrix(b), _SCALARS[1], *_matrix(out))
