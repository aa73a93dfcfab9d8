"""Keeping Python's collector of garbage away from the libraries while a search runs."""

import contextlib
import gc
import sys
from collections.abc import Iterator

_GROWTH = 1.25  # of the memory's blocks, after which all is collected; Python has the same rule for its old objects
_n_blocks = 0  # after the last collection here, or after the first search


@contextlib.contextmanager
def old_objects_set_aside() -> Iterator[None]:
    """Otherwise the collector goes through all the libraries again and again, and each helper copies them."""
    if gc.get_freeze_count():  # the user's program manages this itself
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        _collect_earlier_searches()


def _collect_earlier_searches() -> None:
    """In a loop of searches, each would otherwise set aside what the last has left, and none would ever be freed.

    It takes a tenth of a second, so it is left to the search that has made the memory grow, which was a long one.
    """
    global _n_blocks
    if not _n_blocks:
        _n_blocks = sys.getallocatedblocks()
    elif sys.getallocatedblocks() > _GROWTH * _n_blocks:
        gc.collect()
        _n_blocks = sys.getallocatedblocks()
