"""What the array knows as a whole, kept twice on every member so that it outlives any of them.

    written   which rows were ever written; the rest read as zeros
    zones     the epoch in which each zone of rows last changed, for members that were away
    lost      the volume ranges that could not be recovered

They reach the members at a checkpoint. In between, the journal implies the first two. Anyone may
look at them, and only the journal changes them.
"""

from collections.abc import Callable, Iterable

from idrstore.engine.members import tables
from idrstore.engine.members.member import Member
from idrstore.engine.members.roster import Roster
from idrstore.errors import ArrayFailedError
from idrstore.ondisk import cells
from idrstore.ondisk.atlas import Atlas
from idrstore.ondisk.bitmap import Bitmap
from idrstore.ondisk.cells import CELLS_PER_PAGE, PAGE_PAYLOAD_BYTES
from idrstore.ondisk.label import Feature, LostPointer
from idrstore.ondisk.ranges import Ranges
from idrstore.ondisk.regions import EPOCH_BYTES, Regions, Table, pages_for

_PAGES_AT_ONCE = 8192
"""Of all members together: few enough for memory, and enough to make seeks rare."""

Changes = list[tuple[Table, dict[int, bytes]]]


class _Fact:
    """The contents of one table, and which of its pages the members lack."""

    def __init__(self, owner: int, table: Table, pages: int, version: int | None = None) -> None:
        self.table = table
        self.owner = owner
        self.pages = pages
        self.version = version
        """If set, only cells of exactly this version belong to the contents."""
        self.data = bytearray(pages * PAGE_PAYLOAD_BYTES)
        self.dirty: set[int] = set()

    @property
    def accepts(self) -> Callable[[int], bool] | None:
        return None if self.version is None else self.version.__eq__

    def touch(self, start_byte: int, end_byte: int) -> None:
        self.dirty.update(range(start_byte // PAGE_PAYLOAD_BYTES, pages_for(end_byte)))

    def sealed(self, pages: Iterable[int], version: int) -> dict[int, bytes]:
        size = PAGE_PAYLOAD_BYTES
        return {
            page: cells.seal(
                self.owner,
                page * CELLS_PER_PAGE,
                self.version or version,
                self.data[page * size : (page + 1) * size],
            )
            for page in pages
        }


class Facts:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._forgotten_rows = 0
        self._lay_out(roster.regions)
        self._point_at(roster.label.lost)
        self.loss_is_revocable = Feature.REVOCABLE_LOSS in roster.label.features
        self.lost = Ranges()
        self.damaged_cells = 0
        """Found bad on some member, for the next checkpoint to rewrite."""

    def load(self, lost_only: bool = False) -> None:
        """Read the facts. A cell that is gone everywhere counts as written, and just now."""
        whole = self._read(self._lost, adopt=True)
        stored = bytes(self._lost.data[: self.lost_pointer.length_bytes])
        lost = Ranges.decode(stored, self._roster.atlas.size_bytes) if whole else None
        if lost is None:
            raise ArrayFailedError(
                "the list of lost ranges is unreadable on every member, so lost data cannot be "
                "told from good; restore from a backup"
            )
        self.lost = lost
        self.loss_is_revocable |= not lost.items
        if not lost_only:
            self._read(self._written, adopt=True)
            self._read(self._zones, adopt=True)
            if not (self._roster.label.journal.clean or all(m.live for m in self._roster.members)):
                # An absentee may alone have got a newer map, which must be outdated.
                self._written.dirty.update(range(self._written.pages))
            for area in self._roster.atlas.areas:  # a checkpoint may have been cut short
                self._clear(area.live_rows.stop, area.end_row)
            self._clear(self._roster.atlas.rows, self._roster.regions.map_rows)
            self.forget_moved_rows()

    def scrub(self) -> None:
        for fact in self._all():
            self._read(fact, adopt=False)

    def mark_written(self, first_row: int, end_row: int) -> None:
        self.written.fill(first_row, end_row)
        self._written.touch(first_row // 8, -(-end_row // 8))

    def forget_moved_rows(self) -> None:
        """Call only once the labels have the reshape's mark: until then these rows are needed."""
        area = self._roster.atlas.areas[-1]
        self._clear(max(area.first_row, self._forgotten_rows), area.live_rows.start)
        self._forgotten_rows = area.live_rows.start

    def move(self, atlas: Atlas, rows: int) -> None:
        """Go over to new regions, whose last area starts with the `rows` that there are now."""
        old, regions = self.written, atlas.regions
        self._lay_out(regions)
        self.written.copy(old, 0, atlas.areas[-1].first_row, rows)
        self.mark_changed(range(0, regions.map_rows, regions.rows_per_zone))
        self._hold_lost(self.lost, self.lost_pointer.side)
        for fact in self._all():
            fact.dirty.update(range(fact.pages))

    def mark_unwritten(self, first_row: int, end_row: int) -> None:
        self.written.clear(first_row, end_row)
        self._written.touch(first_row // 8, -(-end_row // 8))

    def mark_changed(self, rows: Iterable[int]) -> None:
        stamp = self._roster.label.journal.epoch.to_bytes(EPOCH_BYTES, "little")
        data = self._zones.data
        for zone in {row // self._rows_per_zone for row in rows}:
            start = zone * EPOCH_BYTES
            if not data.startswith(stamp, start):
                data[start : start + EPOCH_BYTES] = stamp
                self._zones.touch(start, start + EPOCH_BYTES)

    def any_unchanged_since(self, rows: Iterable[int], epoch: int) -> bool:
        size = self._rows_per_zone
        return not all(self.changed_since(z * size, epoch) for z in {r // size for r in rows})

    def changed_since(self, row: int, epoch: int) -> bool:
        start = row // self._rows_per_zone * EPOCH_BYTES
        return int.from_bytes(self._zones.data[start : start + EPOCH_BYTES], "little") >= epoch

    def set_lost(self, lost: Ranges) -> None:
        """Replace the list. The caller must checkpoint before anything relies on that."""
        self._hold_lost(lost, 1 - self._roster.label.lost.side)
        self.loss_is_revocable |= not lost.items

    def changes(self, version: int, everything: bool = False) -> Changes:
        """The pages to write on every member, or with `everything` on a new one; zones first."""
        return [
            (fact.table, fact.sealed(range(fact.pages) if everything else fact.dirty, version))
            for fact in self._all()
        ]

    def mark_stored(self) -> int:
        """Call once the changes are synced. Returns how many bad cells they replaced."""
        for fact in self._all():
            fact.dirty.clear()
        repaired, self.damaged_cells = self.damaged_cells, 0
        return repaired

    def _all(self) -> tuple[_Fact, ...]:
        return self._zones, self._written, self._lost

    def _new_fact(self, regions: Regions, kind: bytes, *pages_and_version: int) -> _Fact:
        owner, table = regions.owner_of(self._roster.label.array_uuid, kind), regions.tables[kind]
        return _Fact(owner, table, *(pages_and_version or [table.pages]))

    def _lay_out(self, regions: Regions) -> None:
        self._regions = regions
        self._written = self._new_fact(regions, b"written")
        self._zones = self._new_fact(regions, b"zones")
        self._rows_per_zone, self._forgotten_rows = regions.rows_per_zone, 0
        self.written = Bitmap(self._written.data)

    def _clear(self, first_row: int, end_row: int) -> None:
        if (first_row := self.written.find(True, first_row, end_row)) < end_row:
            self.mark_unwritten(first_row, end_row)

    def _hold_lost(self, lost: Ranges, side: int) -> None:
        self.lost = lost.fitted(self._regions.tables[b"lost0"].payload_bytes)
        stored = self.lost.encode()
        version = self._roster.options.rng.getrandbits(63) + 1
        self._point_at(LostPointer(side, len(stored), version))
        self._lost.data[: len(stored)] = stored
        self._lost.touch(0, len(stored))

    def _point_at(self, pointer: LostPointer) -> None:
        self.lost_pointer = pointer
        kind, pages = b"lost%d" % pointer.side, pages_for(pointer.length_bytes)
        self._lost = self._new_fact(self._regions, kind, pages, pointer.version)

    def _read(self, fact: _Fact, adopt: bool) -> bool:
        """Read every copy, and mark pages on which any is wrong. False if a cell is gone."""
        whole, step = True, _PAGES_AT_ONCE // self._roster.geometry.disks
        for first in range(0, fact.pages, step):
            pages, index = min(step, fact.pages - first), first * CELLS_PER_PAGE
            copies = self._copies(fact.table, first, pages, medium=not adopt)
            span = slice(first * PAGE_PAYLOAD_BYTES, (first + pages) * PAGE_PAYLOAD_BYTES)
            if adopt:
                found = cells.newest(copies, fact.owner, index, fact.accepts)
                fact.data[span] = cells.payload_of(found, filler=0xFF)
                whole &= all(found)
            bad = tables.damaged_cells(copies, fact.owner, index, fact.data[span], fact.accepts)
            pages_hit = [first + place // CELLS_PER_PAGE for place in bad]
            self.damaged_cells += sum(page not in fact.dirty for page in pages_hit)
            fact.dirty.update(pages_hit)
        return whole

    def _copies(self, table: Table, first_page: int, pages: int, medium: bool) -> list[bytes]:
        roster = self._roster
        copies: dict[Member, list[bytes]] = {}

        def read(member: Member) -> None:
            copies[member] = tables.read_copies(member.io, table, first_page, pages, medium)

        roster.each(read)
        if not copies:
            raise ArrayFailedError("no current member can be read; put the members back")
        return [copy for member in roster.live for copy in copies.get(member, ())]


def write_facts(member: Member, changes: Changes) -> None:
    for table, pages in changes:
        tables.write_pages(member.io, table, pages)
