"""A member that is a local file or block device.

Ordinary requests go through the host's cache. The cache fails a whole page, or a whole read-ahead
folio, for one bad sector, and cannot write a part of a page that it cannot read. So a request that
fails there is made again past it, and only that second answer says anything about the medium.
"""

import errno
import fcntl
import os
import stat
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from idrstore.disks.disk import (
    HOST_ERRORS,
    LARGE_DISK_BYTES,
    Disk,
    DiskGoneError,
    Request,
    timeout_seconds,
)
from idrstore.disks.local import _vectorio
from idrstore.disks.local._vectorio import (
    ALLOCATE,
    CHECK,
    EVICT,
    READ,
    READ_THROUGH,
    START_SYNC,
    SYNC,
    WRITE,
)
from idrstore.disks.local.calls import Calls
from idrstore.disks.topology import length_of, physical_sector_bytes

TIMEOUT_VARIABLE = "IDRSTORE_DISK_TIMEOUT"
DEFAULT_TIMEOUT_SECONDS = 30.0
"""Long enough for a sleeping disk to spin up."""

_PAGE_BYTES = 4096
_TAIL_BYTES = 3 * _PAGE_BYTES
_PUNCH_HOLE = 0x03  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE
_WRITES_PER_DEADLINE = 1000
"""A sync gets one more deadline for so many cached writes, each of which may need a seek."""
_BEHIND_BYTES = 6 << 20
_ALLOCATED_BYTES_PER_CALL = 1 << 34


class FileDisk(Disk):
    """Takes over an open descriptor."""

    cached = True
    try_flags = os.RWF_NOWAIT
    write_bytes_per_call = 64 << 10
    """The host caches a write in folios as large as the write, and ext4 then walks a whole folio
    for each small write into it. The device still gets large requests: write-back merges them."""

    def __init__(self, name: str, fd: int) -> None:
        self.name = name
        self.fd = fd
        self.size_bytes = length_of(fd)
        self._is_file = stat.S_ISREG(os.fstat(fd).st_mode)
        self._calls = Calls(timeout_seconds(TIMEOUT_VARIABLE, DEFAULT_TIMEOUT_SECONDS))
        self._can_try = True
        self._unsynced_writes = 0
        self._behind: deque[tuple[int, int]] = deque()
        """A stream's ranges that are on their way to the medium."""
        self._direct_block_bytes = 512
        """Raised to a page if the kernel refuses less, and then set to 0 if it refuses that."""
        self.block_bytes = min(_PAGE_BYTES, physical_sector_bytes(f"/proc/self/fd/{fd}") or 512)
        # Each opening of a file is told of a failed write-back once. With its own, a durable
        # write cannot use up the error that the next sync must report.
        self._durable_fd = self._reopen(0)
        try:
            self._direct_fd = self._reopen(os.O_DIRECT)
        except OSError as error:
            if error.errno != errno.EINVAL:
                os.close(self._durable_fd)
                raise
            self._direct_fd, self._direct_block_bytes = -1, 0

    @property
    def stalled_seconds(self) -> float:
        return self._calls.stalled_seconds

    @property
    def released(self) -> bool:
        """Whether it is closed and no request to it can still land."""
        return self._calls.released

    def read(self, requests: Sequence[Request]) -> None:
        error = self._calls.run(READ, self.fd, requests)
        if error and error not in HOST_ERRORS and self._direct_block_bytes:
            self.read_medium(requests)
        else:
            self._raise_for(error)

    def read_stream(self, requests: Sequence[Request]) -> None:
        block = self._direct_block_bytes
        if not block or self._calls.run(READ_THROUGH, self._direct_fd, requests, 0, block):
            self.read(requests)  # the bad sector may lie between two of them

    def try_read(self, requests: Sequence[Request]) -> bool:
        if not self._can_try:
            return False
        error = _vectorio.read_here(self.fd, requests, self.try_flags)
        if error == errno.EOPNOTSUPP:
            self._can_try = False
        return not error

    def read_medium(self, requests: Sequence[Request]) -> None:
        while block := self._direct_block_bytes:
            if self._accepts(self._calls.run(READ, self._direct_fd, requests, 0, block), block):
                return
        for offset, *buffers in requests:  # without direct I/O, the best is to empty the cache
            with suppress(OSError):
                length = sum(map(len, buffers)) + offset % _PAGE_BYTES + _PAGE_BYTES
                os.posix_fadvise(
                    self.fd, offset - offset % _PAGE_BYTES, length, os.POSIX_FADV_DONTNEED
                )
        self._raise_for(self._calls.run(READ, self.fd, requests))

    def write(self, requests: Sequence[Request], durable: bool = False) -> None:
        if durable:
            self.start_durable_write(requests)()
            return
        self._unsynced_writes += len(requests)
        error = self._calls.run(WRITE, self.fd, requests, 0, 0, self.write_bytes_per_call)
        if error and error not in HOST_ERRORS and self._direct_block_bytes:
            self.write_medium(requests)
        else:
            self._raise_for(error)

    def start_durable_write(self, requests: Sequence[Request]) -> Callable[[], None]:
        """These are journal records and labels, which it would be waste to cache."""
        if requests and requests[-1][0] >= self.size_bytes - _TAIL_BYTES:
            self.check()  # the last label would bring a truncated file back to its full length
        block = self._direct_block_bytes
        fd = self._direct_fd if block else self._durable_fd
        job = self._calls.start(WRITE, fd, requests, os.RWF_DSYNC, block)

        def finish() -> None:
            error = self._calls.finish(job, self._patience())
            if block and error == errno.EINVAL:
                self.write_medium(requests, os.RWF_DSYNC)
            else:
                self._raise_for(error)

        return finish

    def write_medium(self, requests: Sequence[Request], flags: int = 0) -> None:
        for request in requests:
            while block := self._direct_block_bytes:
                whole = self._in_whole_blocks(request, max(block, self.block_bytes))
                error = self._calls.run(WRITE, self._direct_fd, [whole], flags, block)
                if self._accepts(error, block):
                    break
            else:
                self._raise_for(self._calls.run(WRITE, self._durable_fd, [request], os.RWF_DSYNC))

    def write_stream(self, requests: Sequence[Request]) -> None:
        """Direct I/O is the cheapest, but a disk that seeks would lose a turn between two calls."""
        block = self._direct_block_bytes
        if not block or self.size_bytes >= LARGE_DISK_BYTES:
            self.write(requests)
            start = min(request[0] for request in requests)
            end = max(request[0] + sum(map(len, request[1:])) for request in requests)
            self._write_behind(start, end - start)
        elif self._calls.run(WRITE, self._direct_fd, requests, 0, block):
            self.write(requests)

    def sync(self) -> None:
        writes, patience = self._unsynced_writes, self._patience()
        self._raise_for(self._calls.finish(self._calls.start(SYNC, self.fd, ()), patience))
        self._unsynced_writes = max(0, self._unsynced_writes - writes)

    def sync_range(self, offset_bytes: int, length_bytes: int) -> None:
        job = self._calls.start(SYNC, self.fd, (), 0, offset_bytes, length_bytes)
        self._raise_for(self._calls.finish(job, self._patience()))

    def start_sync(self) -> None:
        with suppress(OSError):
            self._calls.finish(self._calls.start(START_SYNC, self.fd, ()), self._patience())

    def reserve(self, offset_bytes: int, length_bytes: int) -> None:
        if self._is_file:
            self._allocate(0, offset_bytes, length_bytes)

    def discard(self, offset_bytes: int, length_bytes: int) -> None:
        self._allocate(_PUNCH_HOLE, offset_bytes, length_bytes)

    def length_now(self) -> int:
        return length_of(self.fd)

    def extend(self, size_bytes: int) -> None:
        if self._is_file and self.length_now() < size_bytes:
            self.check()
            os.ftruncate(self.fd, size_bytes)
        self.size_bytes = max(self.size_bytes, self.length_now())

    def most_bytes(self) -> int | None:
        return None if self._is_file else self.length_now()

    def check(self) -> None:
        error = self._calls.run(CHECK, self.fd, (), 0, 0, self.size_bytes)
        if error in (errno.ENOENT, errno.ENODEV):
            raise DiskGoneError("its file was deleted" if self._is_file else "its device has gone")
        if error == errno.ERANGE:
            raise OSError(errno.EIO, "its file was truncated")
        self._raise_for(error)

    def give_up(self, reason: str) -> None:
        self._can_try = False
        self._calls.give_up(reason)

    def close(self) -> None:
        fd, self.fd = self.fd, -1
        if fd >= 0:
            self._calls.close([n for n in (self._direct_fd, self._durable_fd, fd) if n >= 0])

    def _write_behind(self, offset_bytes: int, length_bytes: int) -> None:
        """Keep the disk in work, and drop from the cache what it has written."""
        behind, calls = self._behind, self._calls
        calls.finish(
            calls.start(START_SYNC, self.fd, (), 0, offset_bytes, length_bytes), self._patience()
        )
        if self._direct_fd >= 0:  # waiting uses up an error, which a sync must still get
            behind.append((offset_bytes, length_bytes))
            while sum(length for _, length in list(behind)[1:]) >= _BEHIND_BYTES:
                job = calls.start(EVICT, self._direct_fd, (), 0, *behind.popleft())
                if (error := calls.finish(job, self._patience())) != errno.ENOSYS:
                    self._raise_for(error)

    def _reopen(self, flags: int) -> int:
        mode = fcntl.fcntl(self.fd, fcntl.F_GETFL) & os.O_ACCMODE
        try:
            return os.open(f"/proc/self/fd/{self.fd}", mode | flags)
        except FileNotFoundError:  # there is no /proc
            return os.open(self.name, mode | flags)

    def _patience(self) -> float:
        return 1 + self._unsynced_writes / _WRITES_PER_DEADLINE

    def _accepts(self, error: int, block_bytes: int) -> bool:
        """False if the kernel refused direct I/O in such blocks, which are then made larger."""
        if error != errno.EINVAL:
            self._raise_for(error)
        elif block_bytes < _PAGE_BYTES:
            self._direct_block_bytes = self.block_bytes = _PAGE_BYTES
        else:
            self._direct_block_bytes = 0
        return not error

    def _in_whole_blocks(self, request: Request, block_bytes: int) -> Request:
        """Pad a write with what surrounds it. A block that cannot be read is padded with zeros."""
        offset, *buffers = request
        end = offset + sum(map(len, buffers))
        head, tail = bytearray(offset % block_bytes), bytearray(-end % block_bytes)
        for edge in (offset - len(head), head), (end, tail):
            try:
                if edge[1]:
                    self.read_medium([edge])
            except OSError as error:
                if error.errno in HOST_ERRORS or isinstance(error, DiskGoneError):
                    raise
        return (offset - len(head), head, *request[1:], tail)

    def _allocate(self, mode: int, offset_bytes: int, length_bytes: int) -> None:
        end = offset_bytes + length_bytes
        for start in range(offset_bytes, end, _ALLOCATED_BYTES_PER_CALL):
            length = min(_ALLOCATED_BYTES_PER_CALL, end - start)
            error = self._calls.run(ALLOCATE, self.fd, (), mode, start, length)
            if error in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
                return
            self._raise_for(error)

    def _raise_for(self, error: int) -> None:
        if error == errno.ENOSPC and not self._is_file:
            self.check()  # a device that has gone has no size, so every write is beyond its end
        if error:
            raise OSError(error, os.strerror(error), self.name)
