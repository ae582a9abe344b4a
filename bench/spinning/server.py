"""The process that plays the disks: FUSE files that answer when a rotating disk would.

It speaks the kernel's FUSE protocol (linux/fuse.h) itself. Through pyfuse3 each byte would be
copied once more and each answer timed to a millisecond, and the cores are needed by what is being
measured.
"""

import ctypes
import errno
import math
import mmap
import os
import select
import signal
import stat
import struct
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection

from idrstore.simulation.disk import DiskModel
from spinning.heads import Heads

STORE_BYTES = 16 << 30
"""The most that all disks can hold together, not counting zeros."""

_CHUNK_BYTES = 64 << 10
_ZEROS = memoryview(bytes(_CHUNK_BYTES))
_MADV_POPULATE_WRITE = 23

_LOOKUP, _FORGET, _GETATTR, _OPEN, _READ, _WRITE, _RELEASE, _FSYNC = 1, 2, 3, 14, 15, 16, 18, 20
_INIT, _INTERRUPT, _BATCH_FORGET = 26, 36, 42
_FEATURES = 1 << 0 | 1 << 5 | 1 << 15 | 1 << 22  # ASYNC_READ, BIG_WRITES, ASYNC_DIO, MAX_PAGES
_FOPEN_DIRECT_IO = 1
_REQUEST_BYTES = 1 << 20
_ROOT, _FIRST_DISK = 1, 2
_IN = struct.Struct("4xIQQ16x")  # operation, ticket, node
_TRANSFER = struct.Struct("8xQI20x")  # offset, length
_OUT = struct.Struct("IiQ")  # length, error, ticket
_FOR_EVER = 1 << 30

Pieces = list[bytes | memoryview]


class Store:
    """The disks' contents, in memory. A chunk takes room once it holds anything but zeros."""

    def __init__(self) -> None:
        no_reserve = 0x4000
        self._map = mmap.mmap(-1, STORE_BYTES, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | no_reserve)
        self._map.madvise(mmap.MADV_HUGEPAGE)
        self._memory = memoryview(self._map)
        self._chunks: dict[tuple[int, int], memoryview] = {}

    def wipe(self, expected_bytes: int) -> None:
        """Memory is claimed now, since page faults would hold up timed requests."""
        self._chunks.clear()
        self._map.madvise(_MADV_POPULATE_WRITE, 0, min(expected_bytes, STORE_BYTES))

    def read(self, disk: int, offset: int, length: int) -> Pieces:
        return [
            self._chunks.get((disk, number), _ZEROS)[start:end]
            for number, start, end in _cut(offset, length)
        ]

    def write(self, disk: int, offset: int, length: int, source: bytearray, at: int) -> None:
        view = memoryview(source)
        for number, start, end in _cut(offset, length):
            chunk = self._chunks.get((disk, number))
            if chunk is None and not source.startswith(_ZEROS[start:end], at):
                used = len(self._chunks) * _CHUNK_BYTES
                if used == STORE_BYTES:
                    raise OSError(errno.ENOSPC, "the disks are full")
                chunk = self._chunks[disk, number] = self._memory[used : used + _CHUNK_BYTES]
                chunk[:start], chunk[end:] = _ZEROS[:start], _ZEROS[end:]
            if chunk is not None:
                chunk[start:end] = view[at : at + end - start]
            at += end - start


def _cut(offset: int, length: int) -> Iterator[tuple[int, int, int]]:
    while length:
        number, start = divmod(offset, _CHUNK_BYTES)
        taken = min(length, _CHUNK_BYTES - start)
        yield number, start, start + taken
        offset, length = offset + taken, length - taken


class Server:
    """Disk n is the file named n."""

    def __init__(self, point: str, model: DiskModel, disks: int, sort: bool) -> None:
        self._size_bytes, self._disks = model.size_bytes, disks
        self._store, self._heads = Store(), Heads(model, disks, sort)
        self._buffer = bytearray(_REQUEST_BYTES + 4096)
        self._answers: dict[int, Pieces] = {}
        self._fd = os.open("/dev/fuse", os.O_RDWR | os.O_NONBLOCK)
        options = f"fd={self._fd},rootmode={stat.S_IFDIR:o},user_id=0,group_id=0".encode()
        libc = ctypes.CDLL(None, use_errno=True)
        if libc.mount(b"spindles", os.fsencode(point), b"fuse", ctypes.c_ulong(0), options):
            raise OSError(ctypes.get_errno(), "cannot mount FUSE")

    def run(self, orders: Connection) -> None:
        """Until `orders` is closed. An order is a name and its arguments, and is answered."""
        heads = self._heads
        known = {
            "wipe": self._store.wipe,
            "pace": lambda slowdown: heads.pace(slowdown, time.monotonic()),
            "stretch": heads.stretch,
            "log": heads.take_log,
        }
        orders.send(None)
        while True:
            for ticket in heads.finished(time.monotonic()):
                self._answer(ticket, self._answers.pop(ticket))
            pause = max(0, heads.next_due - time.monotonic()) if heads.next_due < math.inf else None
            ready, _, _ = select.select([self._fd, orders], [], [], pause)
            if orders in ready:
                name, *arguments = orders.recv()
                orders.send(known[name](*arguments))
            if self._fd in ready:
                self._take_request()

    def _take_request(self) -> None:
        try:
            length = os.readv(self._fd, [self._buffer])
        except BlockingIOError:
            return
        operation, ticket, node = _IN.unpack_from(self._buffer)
        try:
            if operation in (_READ, _WRITE):
                self._transfer(ticket, node - _FIRST_DISK, operation == _WRITE)
            elif operation not in (_FORGET, _BATCH_FORGET, _INTERRUPT):
                body = bytes(self._buffer[_IN.size : length])
                self._answer(ticket, [self._describe(operation, node, body)])
        except OSError as error:
            self._answer(ticket, [], error.errno or errno.EIO)

    def _transfer(self, ticket: int, disk: int, write: bool) -> None:
        offset, length = _TRANSFER.unpack_from(self._buffer, _IN.size)
        now = time.monotonic()
        if write:
            self._store.write(disk, offset, length, self._buffer, _IN.size + _TRANSFER.size)
        pieces = [struct.pack("I4x", length)] if write else self._store.read(disk, offset, length)
        self._answers[ticket] = pieces
        self._heads.add(now, ticket, disk, write, offset, length)

    def _describe(self, operation: int, node: int, body: bytes) -> bytes:
        if operation == _INIT:
            in_flight, pages = 4096, _REQUEST_BYTES // mmap.PAGESIZE
            limits = in_flight, in_flight, _REQUEST_BYTES, 1, pages
            return struct.pack("IIIIHHIIH34x", 7, 31, 0, _FEATURES, *limits)
        if operation == _LOOKUP:
            if not (body[:-1].isdigit() and int(body[:-1]) < self._disks):
                raise OSError(errno.ENOENT, "no such disk")
            node = _FIRST_DISK + int(body[:-1])
            return struct.pack("Q8xQQ8x", node, _FOR_EVER, _FOR_EVER) + self._attributes(node)
        if operation == _GETATTR:
            return struct.pack("Q8x", _FOR_EVER) + self._attributes(node)
        if operation == _OPEN:
            return struct.pack("8xI4x", _FOPEN_DIRECT_IO)
        if operation in (_RELEASE, _FSYNC):  # there is no write cache to flush
            return b""
        raise OSError(errno.ENOSYS, "a disk does not do that")

    def _attributes(self, node: int) -> bytes:
        mode = stat.S_IFDIR | 0o700 if node == _ROOT else stat.S_IFREG | 0o600
        return struct.pack("QQ44xII20x", node, self._size_bytes, mode, 1)

    def _answer(self, ticket: int, pieces: Pieces, error: int = 0) -> None:
        header = _OUT.pack(_OUT.size + sum(map(len, pieces)), -error, ticket)
        os.writev(self._fd, [header, *pieces])


def serve(point: str, model: DiskModel, disks: int, sort: bool, orders: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the disks are needed to clean up
    os.nice(-10)  # a disk does not wait for a busy processor
    try:
        Server(point, model, disks, sort).run(orders)
    except EOFError:
        pass
    except OSError as error:
        if error.errno not in (errno.ENODEV, errno.ECONNABORTED):  # the last disk was closed
            raise
