"""SciPy's BLAS and LAPACK, in place and without the GIL, which their Python wrappers hold.

Every matrix is float64 and contiguous by columns, and a symmetric or triangular one is in its upper triangle.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from bigglmm.arrays import Floats


@cache
def _routine(name: str, count: int) -> Callable[..., None]:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    title = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = get(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, title)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)


@cache
def _integer(value: int) -> object:
    return ctypes.pointer(ctypes.c_int(value))


_NUMBERS = {value: ctypes.pointer(ctypes.c_double(value)) for value in (-2.0, -1.0, 0.0, 1.0)}


def _matrix(a: Floats) -> tuple[int, object]:
    assert a.flags.f_contiguous and a.dtype == np.float64
    return a.ctypes.data, _integer(len(a))


def _call(name: str, *arguments: object) -> None:
    _routine(name, len(arguments))(*arguments)


def _triangular(name: str, a: Floats, *flags: bytes) -> bool:
    _call(name, b"U", *flags, _integer(len(a)), *_matrix(a), ctypes.byref(failed := ctypes.c_int()))
    return not failed.value


def root(a: Floats) -> bool:
    """a becomes the R for which it is R'R, if there is one."""
    return _triangular("dpotrf", a)


def invert(r: Floats) -> None:
    """R becomes its inverse."""
    _triangular("dtrtri", r, b"N")


def outer(r: Floats) -> None:
    """R becomes RR'."""
    _triangular("dlauum", r)


def divide(r: Floats, b: Floats, transposed: bool = False, unit: bool = False) -> None:
    """b becomes R^-1 b, or R'^-1 b. unit: whether R's diagonal is taken as 1."""
    flags = b"L", b"U", b"T" if transposed else b"N", b"U" if unit else b"N"
    _call("dtrsm", *flags, *map(_integer, b.shape), _NUMBERS[1], *_matrix(r), *_matrix(b))


def square(scale: float, a: Floats, keep: float, c: Floats) -> None:
    """c becomes scale a'a + keep c."""
    _call("dsyrk", b"U", b"T", *map(_integer, a.shape[::-1]), _NUMBERS[scale], *_matrix(a), _NUMBERS[keep], *_matrix(c))


def times_symmetric(scale: float, b: Floats, s: Floats, c: Floats) -> None:
    """c becomes scale b s."""
    _call(
        "dsymm",
        b"R",
        b"U",
        *map(_integer, c.shape),
        _NUMBERS[scale],
        *_matrix(s),
        *_matrix(b),
        _NUMBERS[0],
        *_matrix(c),
    )


def product(scale: float, a: Floats, b: Floats, keep: float, c: Floats, inner: bool) -> None:
    """c becomes scale a'b + keep c; or, if not inner, scale a b' + keep c."""
    flags, sizes = (b"T", b"N") if inner else (b"N", b"T"), map(_integer, (*c.shape, a.shape[not inner]))
    _call("dgemm", *flags, *sizes, _NUMBERS[scale], *_matrix(a), *_matrix(b), _NUMBERS[keep], *_matrix(c))
