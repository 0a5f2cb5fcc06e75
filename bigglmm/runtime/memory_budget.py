"""What a memory limit leaves for a model, beside all that the process holds."""

from __future__ import annotations

from bigglmm.errors import BigGLMMError
from bigglmm.runtime import chunk_cache, memory
from bigglmm.runtime.memory import MB, format_bytes

_RESERVED = 70 * MB  # for a pass over the rows, and the libraries and kernels that are still to be loaded
_ALWAYS_ALLOWED = memory.WORKSPACE  # reading the rows takes as much, so refusing a smaller model would save nothing
_SAFETY_FACTOR = 1.1  # on the limit that a refusal recommends


def bytes_in_use() -> int:
    """Return the bytes that this process holds, less the chunks of rows, which can always go to disk."""
    return memory.resident() - chunk_cache.bytes_in_memory()


def available_bytes(limit: int) -> int:
    """Return the bytes that a model may still take."""
    if bytes_in_use() > limit // 4:
        memory.trim()  # freed memory counts as in use until it is handed back
    return max(limit - bytes_in_use() - _RESERVED, _ALWAYS_ALLOWED)


def fits(needed: int, limit: int) -> bool:
    """Tell whether so many more bytes fit within the limit."""
    # Most models pass one of these tests, which spares them the cost of trimming.
    if needed <= _ALWAYS_ALLOWED or needed <= limit - bytes_in_use() - _RESERVED:
        return True
    return needed <= available_bytes(limit)


def shortage(cause: str, needed: int, limit: int, remedy: str, about: str = "about") -> BigGLMMError:
    """Return the refusal of a model that needs so many more bytes, with a limit that would do.

    about: the words before the two estimates, which are "at least" if `needed` is only a bound.
    """
    in_use = bytes_in_use()
    sufficient_limit = _SAFETY_FACTOR * (needed + in_use + _RESERVED)
    return BigGLMMError(
        f"{cause}, with which the model needs {about} {format_bytes(needed)} beside the {format_bytes(in_use)} that "
        f"the process holds and {format_bytes(_RESERVED)} for reading the rows, but memory_limit is "
        f"{format_bytes(limit)}. Raise it to {about} {format_bytes(sufficient_limit)}. Or: {remedy}"
    )
