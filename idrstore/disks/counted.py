"""A disk whose requests are counted by class, and which can read around bad sectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from typing import Literal

from idrstore.disks.disk import HOST_ERRORS, Disk, DiskGoneError, Request

IoClass = Literal["stripe", "journal", "tags", "label"]
IO_CLASSES: tuple[IoClass, ...] = ("stripe", "journal", "tags", "label")
Way = Literal["cached", "stream", "medium"]
"""Which of a disk's kinds of read or write to use."""

_offset_of = itemgetter(0)
_buffers_of = itemgetter(slice(1, None))


@dataclass(slots=True)
class Counter:
    reads: int = 0
    writes: int = 0
    read_bytes: int = 0
    write_bytes: int = 0
    syncs: int = 0

    def add(self, is_write: bool, requests: int, size_bytes: int) -> None:
        if is_write:
            self.writes += requests
            self.write_bytes += size_bytes
        else:
            self.reads += requests
            self.read_bytes += size_bytes


Counters = dict[IoClass, Counter]


def new_counters() -> Counters:
    return {kind: Counter() for kind in IO_CLASSES}


class CountedDisk:
    """Every request that the engine makes of a member passes through here.

    Requests for `tags` may go along with others. All are then made in one sweep, by address.
    """

    def __init__(self, disk: Disk, counters: Counters, probe_offsets: Sequence[int]) -> None:
        self.disk = disk
        self.counters = counters
        self._probe_offsets = probe_offsets

    def read(
        self,
        kind: IoClass,
        requests: Sequence[Request],
        way: Way = "cached",
        tags: Sequence[Request] = (),
    ) -> None:
        disk, every = self.disk, self._count(kind, False, requests, tags)
        {"cached": disk.read, "stream": disk.read_stream, "medium": disk.read_medium}[way](every)

    def try_read(self, kind: IoClass, requests: Sequence[Request]) -> bool:
        if not self.disk.try_read(requests):
            return False
        self.counters[kind].add(False, len(requests), _bytes_in(requests))
        return True

    def try_read_one(self, kind: IoClass, offset_bytes: int, data: bytearray) -> bool:
        """As `try_read`, for the one request that most reads are."""
        if not self.disk.try_read(((offset_bytes, data),)):
            return False
        self.counters[kind].add(False, 1, len(data))
        return True

    def write(
        self,
        kind: IoClass,
        requests: Sequence[Request],
        way: Way = "cached",
        tags: Sequence[Request] = (),
    ) -> None:
        disk, every = self.disk, self._count(kind, True, requests, tags)
        {"cached": disk.write, "stream": disk.write_stream, "medium": disk.write_medium}[way](every)

    def start_durable_write(self, kind: IoClass, requests: Sequence[Request]) -> Callable[[], None]:
        self.counters[kind].syncs += 1
        return self.disk.start_durable_write(self._count(kind, True, requests, ()))

    def sync(self, kind: IoClass, span: tuple[int, int] | None = None) -> None:
        """Of one (offset, length), or of the whole disk."""
        self.counters[kind].syncs += 1
        if span:
            self.disk.sync_range(*span)
        else:
            self.disk.sync()

    def read_around(
        self,
        kind: IoClass,
        offset_bytes: int,
        view: memoryview,
        unit_bytes: int,
        medium: bool = False,
    ) -> int:
        """Read all that can be read. Returns the mask of the other units, which are zeroed.

        A loose cable must not pass for bad sectors. So a disk that gives nothing at all raises
        DiskGoneError, and a unit is bad only if it fails twice, with the disk answering between.
        """
        if self._can_read(kind, offset_bytes, view, medium):
            return 0
        self.probe()
        step = max(unit_bytes, self.disk.block_bytes)
        suspects = self._bisect(kind, offset_bytes, view, step if offset_bytes % step == 0 else 0)
        if suspects:
            self.probe()
        bad = 0
        for start, end in suspects:
            if not self._can_read(kind, offset_bytes + start, view[start:end], True):
                first, last = start // unit_bytes, -(-end // unit_bytes)
                bad |= (1 << last) - (1 << first)
                view[start:end] = bytes(end - start)
        if bad:
            self.probe()
        return bad

    def probe(self) -> None:
        """Raise DiskGoneError unless the medium gives one of its labels."""
        self.disk.check()
        sector = memoryview(bytearray(512))
        if not any(self._can_read("label", at, sector, True) for at in self._probe_offsets):
            raise DiskGoneError("it answers no reads")

    def _bisect(
        self, kind: IoClass, offset_bytes: int, view: memoryview, step_bytes: int
    ) -> list[tuple[int, int]]:
        """The (start, end) of each step of a view that fails to be read. The whole has failed."""
        step, suspects, failing = step_bytes or 512, [], [(0, len(view))]
        while failing:
            start, end = failing.pop()
            if end - start <= step:
                suspects.append((start, end))
                continue
            middle = start + -(-(end - start) // step) // 2 * step
            for low, high in (start, middle), (middle, end):
                if not self._can_read(kind, offset_bytes + low, view[low:high], True):
                    failing.append((low, high))
        return sorted(suspects)

    def _can_read(self, kind: IoClass, offset_bytes: int, view: memoryview, medium: bool) -> bool:
        try:
            self.read(kind, [(offset_bytes, view)], "medium" if medium else "cached")
        except OSError as error:
            if is_not_about_sectors(error):
                raise
            return False
        return True

    def _count(
        self, kind: IoClass, is_write: bool, requests: Sequence[Request], tags: Sequence[Request]
    ) -> Sequence[Request]:
        self.counters[kind].add(is_write, len(requests), _bytes_in(requests))
        if not tags:
            return requests
        self.counters["tags"].add(is_write, len(tags), _bytes_in(tags))
        return sorted([*requests, *tags], key=_offset_of)


def is_not_about_sectors(error: OSError) -> bool:
    """An error without a number is no disk's doing: a signal handler's TimeoutError, for one."""
    return isinstance(error, DiskGoneError) or error.errno is None or error.errno in HOST_ERRORS


def _bytes_in(requests: Sequence[Request]) -> int:
    return sum(map(len, chain.from_iterable(map(_buffers_of, requests))))
