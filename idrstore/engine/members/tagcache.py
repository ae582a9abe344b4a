"""The tags of one area of one member, behind a bounded cache. Rows are the area's own.

A changed page stays here until it has been written and synced; until then the journal holds its
changes. Anyone may read. Changing and writing need the member's `writing` lock.

A cell that cannot be read is not taken for a cell of zeros. It is tried again whenever it is
wanted, and is written over only once nothing could be learnt from it.
"""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from idrstore.disks.counted import CountedDisk, Way
from idrstore.disks.disk import Buffer, Request
from idrstore.engine.members.tagpages import TagPages
from idrstore.layout.sectors import mask_of, runs_of
from idrstore.ondisk.cells import PAGE_PAYLOAD_BYTES, PAYLOAD_BYTES
from idrstore.ondisk.regions import Regions
from idrstore.ondisk.tagging import TAG_BYTES, unknown

_PAGES_AT_ONCE = 256

Pages = dict[int, bytearray]


class TagCache:
    def __init__(self, io: CountedDisk, regions: Regions, disk: TagPages, capacity: int) -> None:
        self._io = io
        self.disk = disk
        self.rows_per_page = regions.rows.rows_per_page
        self._rows = regions.geometry.rows
        self._row_bytes = regions.geometry.segment_sectors * TAG_BYTES
        self._capacity = capacity
        self._lock = threading.Lock()
        self.pages: Pages = {}
        self._changed: set[int] = set()
        self._unsynced: set[int] = set()
        self._unread: dict[int, int] = {}
        """By page, the mask of the cells that are void because they could not be read."""
        self._loads: list[set[int]] = []
        """The pages of each load under way. One that is changed meanwhile is struck out."""
        self._mended = 0
        self.damaged: dict[int, int] = {}
        """Bad cells by page, for the next checkpoint to rewrite."""
        self.first_page = 0
        """The pages below this have been given up to a reshape, and must never be written."""

    @property
    def crowded(self) -> bool:
        """Whether pages that must stay take so much of the cache that a checkpoint is due."""
        return 2 * (len(self._changed) + len(self._unsynced)) > self._capacity

    @property
    def needs_mending(self) -> bool:
        versions = self.disk.versions
        damaged = any(number >= self.first_page for number in list(self.damaged))
        return damaged or bool(versions and versions.damaged_cells)

    def get(self, row: int) -> bytearray:
        """A copy of a row's tags. Raises only if the whole disk is gone."""
        number, inside = divmod(row, self.rows_per_page)
        return self._page(number)[inside * self._row_bytes : (inside + 1) * self._row_bytes]

    def may_have_tags(self, row: int) -> bool:
        """Whether a row may have been written before. Reads no tag page."""
        number, inside = divmod(row, self.rows_per_page)
        if (page := self.pages.get(number)) is None:
            return not self.disk.is_unused(number)
        return not page.startswith(bytes(self._row_bytes), inside * self._row_bytes)

    def peek(self, number: int) -> bytearray | None:
        """A page, or None rather than wait for the disk."""
        if page := self.pages.get(number):
            return page
        if not self.disk.is_ready(number):
            return None
        with self._loading([number]) as wanted:
            requests = self.disk.requests(number)
            return (
                self._admit(number, requests, wanted)
                if self._io.try_read("tags", requests)
                else None
            )

    def read_beside(self, numbers: Iterable[int], requests: Sequence[Request], way: Way) -> Pages:
        """Make reads of stripes, and in the same sweep load the pages that they need.

        A read of the medium checks both copies of every page.
        """
        audit = way == "medium"
        held = {number: self.pages.get(number) for number in numbers}
        with self._loading(n for n, page in held.items() if audit or not page) as wanted:
            reads = {number: self.disk.requests(number, both=audit) for number in list(wanted)}
            self._io.read("stripe", requests, way, [r for own in reads.values() for r in own])
            for number, own in reads.items():
                held[number] = self._admit(number, own, wanted)
        return {number: page or self._page(number) for number, page in held.items()}

    def audit(self, number: int) -> None:
        """Check both copies of a page on a medium that has bad sectors."""
        with self._loading([number]) as wanted:
            self._judge(number, *self.disk.read_around(number, medium=True), wanted)

    def prepare(self, whole_rows: Collection[int], is_written: Callable[[int], bool]) -> None:
        """Spare the read of each page whose old contents will not matter, once these are put."""
        for number in {row // self.rows_per_page for row in whole_rows} - self.pages.keys():
            first = number * self.rows_per_page
            rows = range(first, min(self._rows, first + self.rows_per_page))
            others = [row for row in rows if row not in whole_rows]
            unused = self.disk.is_unused(number)  # reads its version now, and not at the write
            if not others or (unused and not any(map(is_written, others))):
                self._pin(number, bytearray(PAGE_PAYLOAD_BYTES))

    def change(self, numbers: Iterable[int]) -> Pages:
        """The pages, for the caller to put new tags in. Those with unread cells need `put`."""
        return {
            n: self.pages[n] if n in self._changed else self._pin(n, self._page(n)) for n in numbers
        }

    @property
    def has_unread_cells(self) -> bool:
        return bool(self._unread)

    def put(self, row: int, first: int, tags: Buffer, unchanged: bool = False) -> None:
        """New tags give up the unread cells that they touch. Those of `unchanged` sectors do not:
        a cell also holds other sectors' tags, which may yet be read."""
        number, inside = divmod(row, self.rows_per_page)
        start = inside * self._row_bytes + first * TAG_BYTES
        if number in self._unread or number not in self._changed:
            self._pin(number, self._page(number))
        self.pages[number][start : start + len(tags)] = tags
        if number in self._unread and not unchanged:
            low, high = start // PAYLOAD_BYTES, -(-(start + len(tags)) // PAYLOAD_BYTES)
            self._set_unread(number, self._unread[number] & ~mask_of(low, high - low))

    @contextmanager
    def beside(self, numbers: set[int], generation: int, all_now: bool) -> Iterator[list[Request]]:
        """Give the writes of changed pages, to be made along with their data.

        A page that keeps changing waits for the checkpoint, which has its last new version. With
        `all_now` it is written meanwhile too, under the version that it has.
        """
        due = []
        if self.disk.versions:
            due = [n for n in numbers if all_now or not (self.disk.is_busy(n) or n in self._unread)]
        new = {n for n in due if not self.disk.is_busy(n)}
        yield [w for n in due for w in self.disk.seal(n, self.pages[n], generation, n in new)]
        self._mark_written(new)

    def write_changes(self, generation: int, is_written: Callable[[int], bool]) -> None:
        """Write every changed and damaged page."""
        numbers = sorted(n for n in self._changed | self.damaged.keys() if n >= self.first_page)
        for start in range(0, len(numbers), _PAGES_AT_ONCE):
            writes, some = [], numbers[start : start + _PAGES_AT_ONCE]
            self.disk.pass_versions(self._changed.intersection(some))
            for number in some:
                changed = number in self._changed
                page = self._pin(number, self._page(number), changed=False)
                precious = self._precious_cells(number, is_written)
                writes += self.disk.seal(number, page, generation, changed, precious)
                self._set_unread(number, precious)
            self._io.write("tags", _joined(sorted(writes, key=lambda write: write[0])))
            self._mark_written(some)

    def mark_synced(self) -> None:
        with self._lock:
            self._unsynced = set()

    def mark_dropped(self) -> None:
        """The host may have thrown away what was written and not synced."""
        with self._lock:
            self._changed |= self._unsynced

    def mark_stored(self) -> int:
        """Call at the end of a checkpoint. Returns how many bad cells have been replaced."""
        mended, self._mended = self._mended, 0
        return mended + self.disk.mark_stored()

    @contextmanager
    def _loading(self, numbers: Iterable[int]) -> Iterator[set[int]]:
        with self._lock:
            wanted = {n for n in numbers if n not in self._changed and n not in self._unsynced}
            self._loads.append(wanted)
        try:
            yield wanted
        finally:
            with self._lock:
                self._loads = [load for load in self._loads if load is not wanted]

    def _page(self, number: int) -> bytearray:
        if (page := self.pages.get(number)) and number in self._unread:
            self._try_again(number, page)
        while not page:
            with self._loading([number]) as wanted:
                page = self.pages.get(number) or self._judge(
                    number, *self.disk.read_around(number), wanted
                )
        return page

    def _admit(self, number: int, reads: list[Request], wanted: set[int]) -> bytearray | None:
        return self._judge(number, [read[1] for read in reads], 0, wanted)

    def _judge(
        self, number: int, copies: list[Buffer], unreadable: int, wanted: set[int]
    ) -> bytearray | None:
        """Cache a page that was read. None if it has to be read again."""
        known = self.pages.get(number)
        judged = self.disk.judge(number, copies)
        if judged.void and len(copies) < 2:
            return known
        damaged = judged.damaged
        if known and len(copies) == 2 and (judged.void or judged.tags != known):
            damaged = self.disk.count_damage(number, copies, known)
        with self._lock:
            if number not in wanted:
                return self.pages.get(number)
            if number not in self.pages:
                if len(self.pages) >= self._capacity:
                    self._evict()
                self.pages[number] = judged.tags
                self._set_unread(number, judged.void & unreadable)
            if (damaged or unreadable) and len(self.damaged) < self._capacity:
                self.damaged[number] = damaged or unreadable.bit_count()
            return self.pages[number]

    def _try_again(self, number: int, page: bytearray) -> None:
        copies, unreadable = self.disk.read_around(number, medium=True)
        judged = self.disk.judge(number, copies)
        with self._lock:
            if self.pages.get(number) is page:
                unread = self._unread.get(number, 0)
                for first, count in runs_of(unread & ~judged.void):
                    span = slice(first * PAYLOAD_BYTES, (first + count) * PAYLOAD_BYTES)
                    page[span] = judged.tags[span]
                self._set_unread(number, unread & judged.void & unreadable)

    def _precious_cells(self, number: int, is_written: Callable[[int], bool]) -> int:
        """The unread cells that hold tags of written rows which are known in no other way."""
        precious, unread, base = 0, self._unread.get(number, 0), number * self.rows_per_page
        page, size = self.pages[number], self._row_bytes
        for cell in range(unread.bit_length()):
            start, end = cell * PAYLOAD_BYTES, (cell + 1) * PAYLOAD_BYTES
            for row in range(start // size, min(self.rows_per_page, -(-end // size))):
                own = page[max(start, row * size) : min(end, (row + 1) * size)]
                if base + row < self._rows and is_written(base + row) and unknown(own):
                    precious |= unread & 1 << cell
        return precious

    def _set_unread(self, number: int, mask: int) -> None:
        if mask:
            self._unread[number] = mask
        else:
            self._unread.pop(number, None)

    def _pin(self, number: int, page: bytearray, changed: bool = True) -> bytearray:
        with self._lock:
            (self._changed if changed else self._unsynced).add(number)
            for wanted in self._loads:
                wanted.discard(number)
            if number not in self.pages and len(self.pages) >= self._capacity:
                self._evict()
            return self.pages.setdefault(number, page)

    def _mark_written(self, numbers: Collection[int]) -> None:
        with self._lock:
            self._unsynced.update(numbers)
            self._changed.difference_update(numbers)
            for number in self.damaged.keys() & numbers if self.damaged else ():
                cells = self.damaged.pop(number)
                self._mended += cells * (number not in self._unread)

    def _evict(self) -> None:
        """Forget the oldest quarter, but no page that the disk lacks any part of."""
        pinned = self._changed | self._unsynced | self._unread.keys()
        for number in [n for n in self.pages if n not in pinned][: self._capacity // 4 + 1]:
            del self.pages[number]


def _joined(writes: list[Request]) -> list[Request]:
    """Neighbours as one request."""
    runs: list[tuple[int, list[Buffer]]] = []
    end = -1
    for offset, data, *_ in writes:
        if offset != end:
            runs.append((offset, []))
        runs[-1][1].append(data)
        end = offset + len(data)
    return [(offset, run[0], *run[1:]) for offset, run in runs]
