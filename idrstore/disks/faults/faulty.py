"""Injected faults that bytes alone cannot express: a disk that refuses, drops or dawdles.

A block is unreadable while it is listed *and* still holds the marker that destroyed it. The list
may therefore lag behind repairs without harm, so it is saved only each time it halves; and after
a crash, or on a new file of the same name, no good block is ever refused.
"""

import ctypes
import errno
import os
import stat
import struct
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from idrstore.disks.disk import Disk, DiskGoneError, Request
from idrstore.disks.faults import faultfile
from idrstore.disks.faults.faultfile import BLOCK_BYTES, MAX_UNREADABLE_BLOCKS, Faults
from idrstore.errors import UsageError

_FORWARDED = (
    *("read", "try_read", "read_medium", "read_stream"),
    *("write", "start_durable_write", "write_medium", "write_stream"),
    *("sync", "sync_range", "start_sync", "reserve", "discard", "check"),
)


class FaultStore:
    """The injected faults of one array. Unless `writable`, it never touches the directory."""

    def __init__(self, directory_path: str | os.PathLike[str], writable: bool) -> None:
        self._path = Path(directory_path) / faultfile.FILE_NAME
        self._writable = writable
        self._members = faultfile.load(self._path)
        self._disks: weakref.WeakSet[FaultyDisk] = weakref.WeakSet()
        self._lock = threading.RLock()
        self._unsaved = 0

    def wrap(self, disk: Disk, entry_name: str) -> "FaultyDisk":
        """Give a disk the faults of the directory entry that leads to it."""
        fd = getattr(disk, "fd", None)
        identity = None if fd is None else _identity(f"/proc/self/fd/{fd}")
        with self._lock:
            self._follow_renames()
            faults = self._members.get(entry_name)
            if faults is None or faults.identity != identity:
                former, faults = faults, Faults(identity)
                self._members[entry_name] = faults
                if former:  # a copy of the file carries the markers along; a new file has none
                    for block in former.unreadable.within(0, disk.size_bytes // BLOCK_BYTES):
                        if _is_marked(disk, block):
                            faults.unreadable.add(block)
                    self._save_quietly()
            wrapped = FaultyDisk(disk, self, faults)
            self._disks.add(wrapped)
            return wrapped

    def rename(self, old_entry: str, new_entry: str) -> None:
        with self._lock:
            moved = self._members.pop(old_entry, None)
            replaced = self._members.pop(new_entry, None)
            if moved is not None:
                self._members[new_entry] = moved
            if moved or replaced:
                self._save_quietly()

    def forget(self, entry: str) -> None:
        with self._lock:
            if self._members.pop(entry, None):
                self._save_quietly()

    @contextmanager
    def changing(self) -> Iterator[dict[str, Faults]]:
        """Give the faults by entry. Changes take effect, and are saved, on leaving."""
        with self._lock:
            try:
                yield self._members
            finally:
                for disk in self._disks:
                    disk._rebind()
                self._save()

    def clear(self) -> None:
        with self.changing() as members:
            for faults in members.values():
                faults.clear()

    def check_room(self, blocks: int) -> None:
        """Refuse if this many more unreadable blocks could not be kept."""
        if self._unreadable_blocks() + blocks > MAX_UNREADABLE_BLOCKS:
            raise UsageError(
                f"an array holds at most {MAX_UNREADABLE_BLOCKS * BLOCK_BYTES >> 20} MiB of "
                "unreadable sectors; inject fewer, scrub first, or choose a silent fault"
            )

    def _unreadable_blocks(self) -> int:
        return sum(len(faults.unreadable) for faults in self._members.values())

    def _follow_renames(self) -> None:
        if not any(self._members.values()):
            return
        names = {_identity(path): path.name for path in self._path.parent.iterdir()}
        moves = {
            entry: names[faults.identity]
            for entry, faults in self._members.items()
            if faults
            and faults.identity is not None
            and faults.identity in names
            and faults.identity != _identity(self._path.parent / entry)
        }
        self._members |= {new: self._members.pop(old) for old, new in moves.items()}

    def _spent(self, count: int, last: bool) -> None:
        """Note that faults have healed or fired. Saving is amortised over them."""
        self._unsaved += count
        if last or self._unsaved >= self._unreadable_blocks():
            self._save_quietly()

    def _save(self) -> None:
        if self._writable:
            faultfile.save(self._path, self._members)
        self._unsaved = 0

    def _save_quietly(self) -> None:
        with suppress(OSError):  # a full host must not fail a member for this bookkeeping
            self._save()


class FaultyDisk(Disk):
    """While it has no faults, the inner disk's bound methods shadow its own, so it costs nothing.

    Callers must therefore look a method up each time, and not keep it.
    """

    def __init__(self, inner: Disk, store: FaultStore, faults: Faults) -> None:
        self.inner, self.store, self.faults = inner, store, faults
        self.lockable = inner.lockable
        self._rebind()

    @property
    def name(self) -> str:
        return self.inner.name

    @name.setter
    def name(self, name: str) -> None:
        self.inner.name = name

    @property
    def size_bytes(self) -> int:
        return self.inner.size_bytes

    @size_bytes.setter
    def size_bytes(self, size_bytes: int) -> None:
        self.inner.size_bytes = size_bytes

    @property
    def block_bytes(self) -> int:
        return self.inner.block_bytes

    @block_bytes.setter
    def block_bytes(self, block_bytes: int) -> None:
        self.inner.block_bytes = block_bytes

    @property
    def stalled_seconds(self) -> float:
        return self.inner.stalled_seconds

    def make_unreadable(self, offset_bytes: int, length_bytes: int) -> None:
        """Destroy a range, and refuse to read it until it is rewritten. Call it in `changing`."""
        blocks = range(offset_bytes // BLOCK_BYTES, (offset_bytes + length_bytes) // BLOCK_BYTES)
        self.inner.write([(offset_bytes, b"".join(map(_marker, blocks)))])
        for block in blocks:
            self.faults.unreadable.add(block)

    def read(self, requests: Sequence[Request]) -> None:
        self._refuse_unreadable(requests)
        self.inner.read(requests)

    def read_medium(self, requests: Sequence[Request]) -> None:
        self._refuse_unreadable(requests)
        self.inner.read_medium(requests)

    def read_stream(self, requests: Sequence[Request]) -> None:
        self._refuse_unreadable(requests)
        self.inner.read_stream(requests)

    def try_read(self, requests: Sequence[Request]) -> bool:
        if self.faults.dead or self.faults.delay_seconds or self._listed(requests):
            return False
        return self.inner.try_read(requests)

    def write(self, requests: Sequence[Request], durable: bool = False) -> None:
        self._deliver(requests, lambda landed: self.inner.write(landed, durable))

    def write_medium(self, requests: Sequence[Request]) -> None:
        self._deliver(requests, self.inner.write_medium)

    def write_stream(self, requests: Sequence[Request]) -> None:
        self._deliver(requests, self.inner.write_stream)

    def sync(self) -> None:
        self._arrive(1)
        self.inner.sync()

    def sync_range(self, offset_bytes: int, length_bytes: int) -> None:
        self._arrive(1)
        self.inner.sync_range(offset_bytes, length_bytes)

    def start_sync(self) -> None:
        self.inner.start_sync()

    def reserve(self, offset_bytes: int, length_bytes: int) -> None:
        self._arrive(0)
        self.inner.reserve(offset_bytes, length_bytes)

    def discard(self, offset_bytes: int, length_bytes: int) -> None:
        self._arrive(0)
        self.inner.discard(offset_bytes, length_bytes)
        self._heal(offset_bytes, length_bytes)

    def most_bytes(self) -> int | None:
        return self.inner.most_bytes()

    def length_now(self) -> int:
        return self.inner.length_now()

    def extend(self, size_bytes: int) -> None:
        self.inner.extend(size_bytes)

    def give_up(self, reason: str) -> None:
        self.inner.give_up(reason)

    def check(self) -> None:
        self._arrive(0)
        self.inner.check()

    def close(self) -> None:
        with self.store._lock:
            self.store._disks.discard(self)
            if self.store._unsaved:
                self.store._save_quietly()
        self.inner.close()

    def _rebind(self) -> None:
        self.cached = self.inner.cached and not self.faults.delay_seconds
        for method in _FORWARDED:
            if self.faults:
                with suppress(AttributeError):
                    delattr(self, method)
            else:
                setattr(self, method, getattr(self.inner, method))

    def _arrive(self, requests: int) -> None:
        if self.faults.dead:
            raise DiskGoneError("it is dead (injected)")
        if requests and self.faults.delay_seconds:
            time.sleep(requests * self.faults.delay_seconds)

    def _refuse_unreadable(self, requests: Sequence[Request]) -> None:
        self._arrive(len(requests))
        for block in self._listed(requests):
            if _is_marked(self.inner, block):
                raise OSError(errno.EIO, "unreadable sector (injected)", self.name)
            self._heal(block * BLOCK_BYTES, BLOCK_BYTES)

    def _deliver(
        self, requests: Sequence[Request], write: Callable[[Sequence[Request]], None]
    ) -> None:
        self._arrive(len(requests))
        landed = [moved for request in requests if (moved := self._steer(request))]
        if landed:
            write(landed)
        for request in landed:
            self._heal(request[0], _length_bytes(request))

    def _listed(self, requests: Sequence[Request]) -> list[int]:
        if not self.faults.unreadable:
            return []
        with self.store._lock:
            return [b for r in requests for b in self._blocks(r[0], _length_bytes(r))]

    def _blocks(self, offset_bytes: int, length_bytes: int) -> list[int]:
        return self.faults.unreadable.within(
            offset_bytes // BLOCK_BYTES, (offset_bytes + length_bytes) // BLOCK_BYTES
        )

    def _heal(self, offset_bytes: int, length_bytes: int) -> None:
        with self.store._lock:
            if blocks := self._blocks(offset_bytes, length_bytes):
                for block in blocks:
                    self.faults.unreadable.remove(block)
                self.store._spent(len(blocks), last=False)
                if not self.faults:
                    self._rebind()

    def _steer(self, request: Request) -> Request | None:
        """The request as it reaches the medium, if it does."""
        with self.store._lock:
            bad, offset, length = self.faults.bad_writes, request[0], _length_bytes(request)
            if bad is None or not bad.start_bytes <= offset <= bad.end_bytes - length:
                return request
            bad.count -= 1
            if not bad.count:
                self.faults.bad_writes = None
                self._rebind()
            self.store._spent(1, last=not bad.count)
        target = bad.landing(offset, length)
        return None if target is None else (target, *request[1:])


def _length_bytes(request: Request) -> int:
    return sum(memoryview(buffer).nbytes for buffer in request[1:])


def _marker(block: int) -> bytes:
    return b"unreadable block%016x" % block * (BLOCK_BYTES // 32)


def _is_marked(disk: Disk, block: int) -> bool:
    found = bytearray(BLOCK_BYTES)
    try:
        disk.read([(block * BLOCK_BYTES, found)])
    except OSError:
        return False  # a real fault, which the caller's own read will meet
    return found == _marker(block)


_STATX = struct.Struct("=28xH2xQ40xqI164x")  # mode, inode number and time of birth
_STATX_WANTED = 0x901
_AT_FDCWD = -100
_libc = ctypes.CDLL(None)


def _identity(path: str | Path) -> str | None:
    """What a regular file keeps when renamed. Inode numbers are reused, hence the birth time."""
    found = ctypes.create_string_buffer(_STATX.size)
    if _libc.statx(_AT_FDCWD, os.fsencode(path), 0, _STATX_WANTED, found):
        return None
    mode, inode, seconds, nanoseconds = _STATX.unpack(found.raw)
    return f"{inode}@{seconds}.{nanoseconds:09}" if stat.S_ISREG(mode) else None
