from collections.abc import Sequence
from typing import Self

from idrstore.disks.disk import Request

READ: int
READ_THROUGH: int
WRITE: int
SYNC: int
START_SYNC: int
EVICT: int
ALLOCATE: int
CHECK: int

class Job:
    """Starts at once. The last two arguments depend on the operation:

    READ, WRITE   the block size if the descriptor is direct; the most bytes in one call
    READ_THROUGH  the block size; it also reads the small gaps between requests
    SYNC          offset and length, or 0 and 0 for the whole file
    START_SYNC    the same
    EVICT         offset and length; it waits for their write-back, and drops them from the cache
    ALLOCATE      offset and length; `flags` is fallocate's mode
    CHECK         0, and the least length
    """

    def __new__(
        cls,
        operation: int,
        fd: int,
        requests: Sequence[Request],
        flags: int = 0,
        first: int = 0,
        second: int = 0,
        /,
    ) -> Self: ...
    def wait(self, seconds: float, /) -> int | None: ...
    def abandon(self) -> bool: ...
    def progress(self) -> int: ...

def read_here(fd: int, requests: Sequence[Request], flags: int, /) -> int: ...
