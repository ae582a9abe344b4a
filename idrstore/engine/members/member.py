"""A member at run time: its entry in the label, its disk if it has one, and its tags."""

import errno
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from idrcodecs import tags
from idrstore.disks.counted import CountedDisk, Counters, Way, is_not_about_sectors
from idrstore.disks.disk import HOST_ERRORS, Buffer, Disk, DiskGoneError, Request
from idrstore.engine.members.queue import Queue
from idrstore.engine.members.tagcache import TagCache
from idrstore.engine.members.tagpages import TagPages
from idrstore.layout.sectors import mask_of
from idrstore.native import loops
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.journal import Extent
from idrstore.ondisk.label import Entry, State
from idrstore.ondisk.regions import INNER_LABEL_OFFSETS, Regions, label_offsets
from idrstore.ondisk.rows import Span
from idrstore.ondisk.tagging import TAG_BYTES, mismatches, unknown

_MOST_ERRORS = 2**32 - 1
_TRIED_PAGES = 1

Check = tuple[int, int, Buffer]
"""(row, first sector, the sectors). They may run on into later rows of the same tag page."""


@dataclass
class Segment:
    """A segment as it was read, and the sectors of it that cannot be trusted."""

    data: memoryview
    stored_tags: bytearray
    read_tags: bytes
    unreadable: int
    bad: int


class Member:
    """A member that has left is never revived: if its disk returns, a new Member stands for it."""

    io: CountedDisk
    queue: Queue

    def __init__(self, entry: Entry) -> None:
        self.uuid = entry.uuid
        self.slot = entry.slot
        self.state = entry.state
        self.rebuilt_rows = entry.rebuilt_rows
        self.since_epoch = entry.since_epoch
        self.last_seen = entry.last_seen
        self.unreadable = entry.unreadable
        self.corrupt = entry.corrupt
        self.repaired = entry.repaired
        self.write_errors = entry.write_errors
        self.sectors_read = entry.sectors_read
        self.index = 0
        """Its place in the label's table, by which the journal names it."""
        self.live = False
        self.name: str | None = None
        """The disk that bears this member's label, in use or not."""
        self.note = ""
        self.stale = False
        """Its disk is here and could be brought up to date."""
        self.label_side: int | None = None
        """Which side of its labels is written next: never the one that it cannot do without."""
        self.failed_repairs = 0
        self.writing = threading.RLock()
        """Held for each write in place and each sync, so that a sync knows what it covers."""
        self._syncing = threading.Lock()
        """Held until a sync's failure is noted. The host tells only one of two that overlap."""
        self.fault: tuple[State, str] | None = None
        """A write to it has failed, so it must be dropped before anything is acknowledged."""
        self.dismissed = False
        """The operator is failing it."""
        self.unapplied: dict[int, list[tuple[int, Buffer]]] = {}
        """Committed sectors that are only in the journal, as (first, data) by row, oldest first.

        They wait here when the array is read-only or the host is full.
        """
        self.doubtful = False
        """The host failed a sync, so writes since the checkpoint may have been thrown away."""
        self.setback: OSError | None = None
        """The last such failure. Work that spans several syncs compares it by identity."""
        self._failed_sync: OSError | None = None
        """A disk reports one only once, and every thread that syncs it must learn of it."""
        self.caches: dict[int, TagCache] = {}
        """By the salt of an area's rows."""

    @property
    def disk(self) -> Disk:
        return self.io.disk

    def attach(self, disk: Disk, counters: Counters, threads: bool) -> None:
        outer = label_offsets(disk.size_bytes)
        inner = [offset for offset in INNER_LABEL_OFFSETS if offset < outer[1]]
        self.io = CountedDisk(disk, counters, [*outer, *inner])
        self.queue = Queue(threads)
        self.name = disk.name
        self.live = True

    def new_cache(
        self, regions: Regions, pages: int, unclean: bool, interruptions: int
    ) -> TagCache:
        disk = TagPages(self.io, regions, self.uuid, unclean, interruptions)
        return TagCache(self.io, regions, disk, pages)

    def load_versions(self) -> None:
        """Start reading the tags' versions, if they are so many that requests would seek."""
        for cache in self.caches.values():
            versions = cache.disk.versions
            for offset_bytes, load in versions.loads() if versions else ():
                self.queue.submit(offset_bytes, load)

    def tags_of(self, area: Area) -> TagCache:
        return self.caches[area.regions.rows_salt]

    def detach(self, state: State, note: str) -> None:
        self.state, self.note = state, note
        if self.live:
            self.live, self.name = False, self.disk.name
            self.disk.give_up(note)
            self.disk.close()

    def entry(self) -> Entry:
        errors = (self.unreadable, self.corrupt, self.repaired, self.write_errors)
        unreadable, corrupt, repaired, write_errors = (min(n, _MOST_ERRORS) for n in errors)
        return Entry(
            self.uuid,
            self.slot,
            self.state,
            self.rebuilt_rows,
            self.since_epoch,
            self.last_seen,
            unreadable,
            corrupt,
            repaired,
            write_errors,
            self.sectors_read,
        )

    def try_read(
        self, area: Area, requests: Sequence[Request], checks: Sequence[Check]
    ) -> list[int] | None:
        """As `read`, but None unless all of it is at hand. Never raises."""
        cache = self.tags_of(area)
        numbers = loops.pages_of(checks, area.first_row, cache.rows_per_page)
        # Asking the host's cache for what it lacks starts a read, and these would be out of turn.
        if (
            len(numbers) > _TRIED_PAGES
            and sum(n not in cache.pages for n in numbers) > _TRIED_PAGES
        ):
            return None
        pages = {number: page for number in numbers if (page := cache.peek(number))}
        if len(pages) < len(numbers) or not self.io.try_read("stripe", requests):
            return None
        return self._verify(area, pages, checks)

    def try_read_sectors(self, area: Area, row: int, first: int, count: int) -> bytearray | None:
        """Verified sectors of one segment, if they and their tags can be had without waiting."""
        geometry, cache = area.geometry, self.caches[area.regions.rows_salt]
        number, inside = divmod(row - area.first_row, cache.rows_per_page)
        page, data = cache.peek(number), bytearray(count * geometry.sector_bytes)
        if page is None or not self.io.try_read_one("stripe", area.offset_of(row, first), data):
            return None
        self.sectors_read += count
        start = (inside * geometry.segment_sectors + first) * TAG_BYTES
        return data if page.startswith(tags(data, geometry.sector_bytes), start) else None

    def read(
        self, area: Area, requests: Sequence[Request], checks: Sequence[Check], way: Way
    ) -> list[int]:
        """Make the requests, and return which of the checks fail: all, if a request does."""
        cache = self.tags_of(area)
        numbers = loops.pages_of(checks, area.first_row, cache.rows_per_page)
        try:
            return self._verify(area, cache.read_beside(numbers, requests, way), checks)
        except OSError as error:
            if is_not_about_sectors(error):
                raise
        for number in sorted(numbers) if way == "medium" else ():
            cache.audit(number)
        return list(range(len(checks)))

    def read_segment(self, area: Area, row: int, medium: bool = False) -> Segment:
        """Read a segment around its bad sectors. Raises only if the whole disk is gone."""
        size = area.geometry.sector_bytes
        stored = self.tags_of(area).get(row - area.first_row)
        data = memoryview(bytearray(area.geometry.segment_bytes))
        unreadable = self.io.read_around("stripe", area.offset_of(row), data, size, medium)
        for first, sectors in self.unapplied.get(row, ()):
            data[first * size : first * size + len(sectors)] = sectors
            unreadable &= ~mask_of(first, len(sectors) // size)
        actual = tags(data, size)
        return Segment(data, stored, actual, unreadable, unreadable | mismatches(actual, stored))

    def count_damage(self, segment: Segment) -> None:
        self.unreadable += segment.unreadable.bit_count()
        blameless = segment.unreadable | unknown(segment.stored_tags)
        self.corrupt += (segment.bad & ~blameless).bit_count()

    def put_tags(
        self, area: Area, extents: Sequence[Extent], new: Buffer, is_written: Callable[[int], bool]
    ) -> set[int]:
        """Give extents their new tags, in memory. Returns the pages that have changed."""
        cache, base, sectors = self.tags_of(area), area.first_row, area.geometry.segment_sectors
        numbers = loops.pages_of(extents, base, cache.rows_per_page)
        if not cache.pages.keys() >= numbers:
            whole = {extent[0] - base for extent in extents if extent[4] == sectors}
            cache.prepare(whole, lambda row: is_written(base + row))
        pages = cache.change(numbers)
        if cache.has_unread_cells:
            position = 0
            for row, _, _, first, count in extents:
                cache.put(row - base, first, new[position : position + count * TAG_BYTES])
                position += count * TAG_BYTES
        else:
            loops.put_tags(pages, extents, new, base, cache.rows_per_page, sectors)
        return numbers

    def write(
        self,
        area: Area,
        requests: Sequence[Request],
        pages: set[int],
        generation: int,
        early: bool,
        way: Way = "cached",
    ) -> None:
        """Write sectors in place, and with them the tag `pages` that are due. Needs `writing`.

        An `early` write is not in the journal, and so its tags must not wait, or lack room.
        """
        cache = self.tags_of(area)
        for number in sorted(pages) if early else ():
            cache.disk.reserve(number)
        doubting = self._doubting() if way == "stream" else nullcontext()
        with doubting, cache.beside(pages, generation, all_now=early) as tag_writes:
            self.io.write("stripe", requests, way, tag_writes)

    def write_tags(self, area: Area, generation: int, is_written: Callable[[int], bool]) -> None:
        """Write all the tag pages that are still to be written. Needs `writing`."""
        self.tags_of(area).write_changes(generation, lambda row: is_written(area.first_row + row))

    def defer(self, pieces: Iterable[Check]) -> None:
        """Keep in-place writes for `write_deferred`. Reads see them meanwhile."""
        for row, first, data in pieces:
            self.unapplied.setdefault(row, []).append((first, data))

    def write_deferred(self, area_of: Callable[[int], Area]) -> None:
        requests: list[Request] = [
            (area_of(row).offset_of(row, first), data)
            for row, writes in sorted(self.unapplied.items())
            for first, data in writes
        ]
        if requests:
            self.io.write("stripe", requests)
            self.unapplied = {}

    def start_durable_write(self, label: bool, requests: Sequence[Request]) -> Callable[[], None]:
        """Start on a record or a label. The function that is returned ends the write."""
        with self._doubting():
            wait = self.io.start_durable_write("label" if label else "journal", requests)

        def finish() -> None:
            with self._doubting():
                wait()

        return finish

    def sync(self) -> None:
        with self.writing:
            self._sync()
            for cache in self.caches.values():
                if self.doubtful:
                    cache.mark_dropped()
                cache.mark_synced()

    def sync_early(self, span: Span) -> None:
        """Make a stream's writes durable while its next ones go on, so the disk is never idle.

        Their tag pages stay pinned. Once those are too many, this is an ordinary sync.
        """
        if any(cache.crowded for cache in list(self.caches.values())):
            self.sync()
        else:
            self._sync(span)

    def blame(self, error: OSError) -> tuple[State, str]:
        """Judge a failed write. A disk that answers nothing is only away, whatever it said."""
        if not isinstance(error, DiskGoneError):
            try:
                self.io.probe()
            except DiskGoneError as silence:
                return State.AWAY, reason_of(silence)
            except OSError:
                pass
            self.write_errors += 1
        return State.AWAY if isinstance(error, DiskGoneError) else State.FAILED, reason_of(error)

    def _verify(
        self, area: Area, pages: dict[int, bytearray], checks: Sequence[Check]
    ) -> list[int]:
        geometry, per_page = area.geometry, self.tags_of(area).rows_per_page
        failed, sectors = loops.verify(
            pages, checks, area.first_row, per_page, geometry.segment_sectors, geometry.sector_bytes
        )
        self.sectors_read += sectors
        return failed

    def _sync(self, span: Span | None = None) -> None:
        with self._syncing, self._doubting():
            self.io.sync("stripe", span)
            if self._failed_sync:
                raise self._failed_sync

    @contextmanager
    def _doubting(self) -> Iterator[None]:
        # The kernel reports a failed write-back once, and then forgets the data. A second sync
        # would succeed and prove nothing.
        try:
            yield
        except OSError as error:
            if error.errno in HOST_ERRORS:
                self.doubtful, self.setback = True, error
            elif error.errno:
                self._failed_sync = error
            raise


def reason_of(error: OSError) -> str:
    return error.strerror or str(error) or errno.errorcode.get(error.errno or 0, "I/O error")
