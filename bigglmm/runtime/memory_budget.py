"""What a memory limit leaves for a model, beside all that the process holds."""

from __future__ import annotations

from bigglmm.errors import BigGLMMError
from bigglmm.runtime import chunk_cache as shelf
from bigglmm.runtime import memory
from bigglmm.runtime.memory import MB, format_bytes

_SPARE = 70 * MB  # for a pass over the rows, and the libraries and kernels that are still to be loaded
_ALWAYS = memory.WORKSPACE  # reading the rows takes as much, so refusing a smaller model would save nothing


def bytes_in_use() -> int:
    """Return the bytes that this process holds, less the chunks of rows, which can always go to disk."""
    return memory.resident() - shelf.in_memory()


def available_bytes(limit: int) -> int:
    """Return the bytes that a model may still take."""
    if bytes_in_use() > limit // 4:
        memory.trim()  # freed memory counts as held until it is handed back
    return max(limit - bytes_in_use() - _SPARE, _ALWAYS)


def fits(needed: int, limit: int) -> bool:
    """Tell whether so many more bytes fit within the limit."""
    return needed <= _ALWAYS or needed <= limit - bytes_in_use() - _SPARE or needed <= available_bytes(limit)


def shortage(cause: str, needed: int, limit: int, remedy: str, about: str = "about") -> BigGLMMError:
    """Return the refusal of a model that needs so many more bytes, with a limit that would do."""
    enough = 1.1 * (needed + bytes_in_use() + _SPARE)
    return BigGLMMError(
        f"{cause}, with which the model needs {about} {format_bytes(needed)} beside the "
        f"{format_bytes(bytes_in_use())} that the process holds and {format_bytes(_SPARE)} for reading the rows, "
        f"but memory_limit is {format_bytes(limit)}. Raise it to {about} {format_bytes(enough)}. Or: {remedy}"
    )
