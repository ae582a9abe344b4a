"""Scratch memory that is reused, since fresh pages cost more to fault in than to fill."""

import mmap
from contextlib import suppress

_HUGE_PAGE_BYTES = 2 << 20


def allocate(size_bytes: int) -> memoryview:
    """At least that much, with room to grow, and page-aligned as direct I/O needs."""
    size_bytes += size_bytes // 4
    if 2 * size_bytes < _HUGE_PAGE_BYTES:
        return memoryview(mmap.mmap(-1, max(1, size_bytes), mmap.MAP_PRIVATE))
    memory = mmap.mmap(-1, size_bytes + -size_bytes % _HUGE_PAGE_BYTES, mmap.MAP_PRIVATE)
    with suppress(OSError):  # a kernel without huge pages
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)


class Arena:
    """The strips and records of one piece of work."""

    def __init__(self) -> None:
        self._memory = memoryview(bytearray())
        self._used_bytes = 0

    def reset(self, needed_bytes: int = 0) -> None:
        """Start on the next piece of work. The last one's views must no longer be in use."""
        if (size_bytes := max(self._used_bytes, needed_bytes)) > len(self._memory):
            self._memory = allocate(size_bytes)
        self._used_bytes = 0

    def take(self, size_bytes: int, aligned: bool = False) -> memoryview:
        """Its contents are arbitrary. One that is `aligned` starts on a page, if it fits."""
        start = self._used_bytes + (-self._used_bytes % mmap.PAGESIZE if aligned else 0)
        self._used_bytes = end = start + size_bytes
        if end <= len(self._memory):
            return self._memory[start:end]
        if size_bytes >= _HUGE_PAGE_BYTES:
            return allocate(size_bytes)[:size_bytes]
        return memoryview(bytearray(size_bytes))
