"""The best of several local searches."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from bigglmm.linalg.factor import NotPositive

S = TypeVar("S")
R = TypeVar("R")


def multistart(
    search: Callable[[S], R],
    starts: Iterable[S],
    rank: Callable[[R], float | tuple[bool, float]],
    incumbent: R | None = None,
    *,
    polish: Callable[[R, R], R | None] | None = None,
    suffices: Callable[[R], bool] | None = None,
    failures: tuple[type[Exception], ...] = (NotPositive,),
) -> R:
    """Return the result of the highest rank among the incumbent and those of a search from each start.

    The earlier of two equal results wins. `polish` takes a rough result and the best so far, and returns the finished
    result, or None if that is not worth finding. No more starts are tried once the best `suffices`. A start is
    skipped if its search raises one of `failures`. Raises NotPositive if there is no incumbent and every search fails.
    """

    def better(best: R | None, rough: R) -> R | None:
        if best is None:
            return rough
        result = rough if polish is None else polish(rough, best)
        return best if result is None else max(best, result, key=rank)

    best = incumbent
    for start in starts:
        with suppress(*failures):
            best = better(best, search(start))
        if best is not None and suffices is not None and suffices(best):
            break
    if best is None:
        raise NotPositive
    return best
