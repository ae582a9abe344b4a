"""One member's tag pages as they are on its disk: reading and judging them, and sealing them.

Nothing is kept here but the pages' versions. tagcache.py decides what is read and written when.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from idrstore.disks.counted import CountedDisk, is_not_about_sectors
from idrstore.disks.disk import Buffer, Request
from idrstore.engine.members import tables, versions
from idrstore.engine.members.versions import Versions
from idrstore.layout.sectors import mask_of, runs_of
from idrstore.ondisk import cells
from idrstore.ondisk.cells import CELL_BYTES, CELLS_PER_PAGE, PAGE_BYTES
from idrstore.ondisk.regions import Regions

MOST_WRITES = 4
"""A page gets at most so many new versions between two checkpoints."""

_RESERVED_PAGES = 16


class Judged(NamedTuple):
    tags: bytearray
    """With zeros for every cell that is valid in no copy."""
    void: int
    """The mask of those cells."""
    damaged: int
    """How many cells of the copies need rewriting."""


class TagPages:
    def __init__(
        self,
        io: CountedDisk,
        regions: Regions,
        member_uuid: bytes,
        unclean: bool,
        interruptions: int,
    ) -> None:
        """`unclean` if the last writer was cut off. `interruptions` is the label's count."""
        self._io = io
        self._rows = regions.rows
        self._owner = regions.owner_of(member_uuid, b"tags")
        self.versions = Versions(io, regions, member_uuid) if regions.version > 1 else None
        """Format 1 has none: its copies are written long after the data, and both are read."""
        self._writes: dict[int, int] = {}
        """By page, the versions given out that the stored table does not know of."""
        self._sealed_writes: dict[int, int] = {}
        # A writer that was cut off may have left pages ahead of the table, or may still land some.
        self._first_step = 1 + MOST_WRITES * unclean
        self._first_version = 1 + MOST_WRITES * interruptions
        """That of a page which has none yet. It is above any that an earlier writer gave it."""
        if self._first_version + MOST_WRITES + versions.MOST_AHEAD > 257:
            self._first_version = 0  # the lowest would come round, and count as ahead of it
        self._steps = bytearray(self._rows.pages if self.versions and interruptions else 0)
        """By page, the step that takes it past the versions on the disk. 0 until that is known."""
        self._reserved = -1

    def may_be_ahead(self, page: int) -> bool:
        """Whether the disk could hold the version that a page would get next, or a later one."""
        if not (self.versions and self._steps) or self._steps[page]:
            return False
        return bool(self.versions.get(page)) or not self._first_version

    def look_ahead(self, pages: Sequence[int]) -> None:
        """Find the versions that interrupted writes left, so that none is given out again.

        A write that bypasses the journal is not replayed, so the table never learns its version.
        """
        for page, copies in zip(pages, self._read_all(pages), strict=True):
            self._note_lead(page, copies)

    def pass_versions(self, pages: Iterable[int]) -> None:
        """Call before these pages get new versions."""
        if doubtful := sorted(filter(self.may_be_ahead, pages)):
            self.look_ahead(doubtful)

    def _note_lead(self, page: int, copies: list[Buffer]) -> None:
        latest = self.versions.get(page) if self.versions else 0
        first = page * CELLS_PER_PAGE
        found = [
            version & 0xFF
            for copy in copies
            for _, _, version, _ in filter(None, cells.newest([copy], self._owner, first))
        ]
        leads = [(one - latest) % 255 for one in found if versions.is_current(one, latest)]
        step = 1 + max(leads, default=0)
        self._steps[page] = min(step, versions.MOST_AHEAD - MOST_WRITES if latest else 255)

    def is_ready(self, page: int) -> bool:
        """Whether judging a page would need no other read."""
        return not self.versions or self.versions.peek(page) is not None

    def is_unused(self, page: int) -> bool:
        return self.versions is not None and not self.versions.get(page)

    def is_busy(self, page: int) -> bool:
        """Whether a page has one new version left, which is for the checkpoint."""
        return self._writes.get(page, 0) >= MOST_WRITES - 1

    def requests(self, page: int, both: bool = False) -> list[Request]:
        """Reads of as many copies as it takes to trust a page."""
        offsets = self._rows.tag_offsets(page)
        both = both or self.may_be_ahead(page)  # so that a write needs no read of its own
        one_will_do = not both and self.versions and self.versions.get(page)
        return [(offset, bytearray(PAGE_BYTES)) for offset in offsets[: 1 if one_will_do else 2]]

    def read_around(self, page: int, medium: bool = False) -> tuple[list[Buffer], int]:
        """Both copies, and the mask of the cells that cannot be read in one or the other."""
        copies: list[Buffer] = []
        unreadable = 0
        for offset in self._rows.tag_offsets(page):
            view = memoryview(bytearray(PAGE_BYTES))
            unreadable |= self._io.read_around("tags", offset, view, CELL_BYTES, medium)
            copies.append(view)
        return copies, unreadable

    def judge(self, page: int, copies: list[Buffer]) -> Judged:
        if len(copies) == 2 and self.may_be_ahead(page):
            self._note_lead(page, copies)
        found = cells.newest(copies, self._owner, page * CELLS_PER_PAGE, self._accepts(page))
        tags = cells.payload_of(found)
        if all(found) and copies[0] == copies[-1]:
            return Judged(tags, 0, 0)
        void = sum(1 << place for place, cell in enumerate(found) if cell is None)
        return Judged(tags, void, self.count_damage(page, copies, tags) if any(found) else 0)

    def count_damage(self, page: int, copies: list[Buffer], tags: bytearray) -> int:
        first, accepts = page * CELLS_PER_PAGE, self._accepts(page)
        return len(tables.damaged_cells(map(bytes, copies), self._owner, first, tags, accepts))

    def seal(
        self, page: int, tags: bytearray, generation: int, changed: bool, skipped: int = 0
    ) -> list[Request]:
        """Writes of both copies, less the cells of the mask `skipped`."""
        version = generation
        if self.versions:
            latest, writes = self.versions.get(page), self._writes.get(page, 0)
            if (changed or not latest) and writes < MOST_WRITES:
                latest = versions.following(latest, 1 if writes else self._take_step(page, latest))
                self.versions.set(page, latest)
                writes = self._writes[page] = writes + 1
            version = generation << 16 | writes << 8 | latest
        sealed = cells.seal(self._owner, page * CELLS_PER_PAGE, version, tags)
        if not skipped:
            return [(offset, sealed) for offset in self._rows.tag_offsets(page)]
        return [
            (offset + first * CELL_BYTES, sealed[first * CELL_BYTES : (first + count) * CELL_BYTES])
            for offset in self._rows.tag_offsets(page)
            for first, count in runs_of(mask_of(0, CELLS_PER_PAGE) & ~skipped)
        ]

    def seal_versions(self, generation: int) -> dict[int, bytes]:
        self._sealed_writes = self._writes.copy()
        return self.versions.seal(generation) if self.versions else {}

    def write_versions(self, sealed: dict[int, bytes]) -> None:
        if self.versions:
            self.versions.write(sealed)

    def adopt_versions(self, other: "TagPages") -> None:
        if self.versions and other.versions:
            self.versions.adopt(other.versions)

    def scrub_versions(self) -> None:
        if self.versions:
            self.versions.scrub()

    def mark_stored(self) -> int:
        """Call once a checkpoint has synced the versions. Returns the bad cells that it mended."""
        sealed, self._sealed_writes = self._sealed_writes, {}  # a stream may have gone on since
        self._writes = {
            page: left
            for page, count in self._writes.items()
            if (left := count - sealed.get(page, 0))
        }
        return self.versions.mark_stored() if self.versions else 0

    def reserve(self, page: int) -> None:
        """Claim the host's space for a page that is written only later, by a checkpoint."""
        first = page - page % _RESERVED_PAGES
        if not self.versions and first != self._reserved:
            pages = min(_RESERVED_PAGES, self._rows.pages - first)
            for offset in self._rows.tag_offsets(first):
                self._io.disk.reserve(offset, pages * PAGE_BYTES)
            self._reserved = first

    def _read_all(self, pages: Sequence[int]) -> list[list[Buffer]]:
        """Both copies of each page, in one sweep unless some sector is bad."""
        reads = [self.requests(page, both=True) for page in pages]
        try:
            self._io.read("tags", [read for own in reads for read in own])
        except OSError as error:
            if is_not_about_sectors(error):
                raise
            return [self.read_around(page, medium=True)[0] for page in pages]
        return [[read[1] for read in own] for own in reads]

    def _take_step(self, page: int, latest: int) -> int:
        """How far a page's first version since the checkpoint is from the table's."""
        step = self._first_step if latest else self._first_version or 1
        if self._steps:
            step, self._steps[page] = max(step, self._steps[page]), 1
        return step

    def _accepts(self, page: int) -> Callable[[int], bool] | None:
        if not self.versions:
            return None
        latest = self.versions.get(page)
        return lambda version: versions.is_current(version & 0xFF, latest)
