"""Reading a member's journal back into what was written to it."""

from dataclasses import dataclass

from idrstore.engine.members.member import Check, Member
from idrstore.layout.geometry import Geometry
from idrstore.layout.sectors import mask_of, runs_of
from idrstore.ondisk import journal
from idrstore.ondisk.cells import CELL_BYTES
from idrstore.ondisk.journal import IN_PLACE, Extent, Header, KnownExtents
from idrstore.ondisk.label import JournalState
from idrstore.ondisk.regions import Regions
from idrstore.ondisk.tagging import TAG_BYTES


@dataclass(frozen=True)
class Record:
    header: Header
    extents: list[Extent]
    """This member's, whose tags the header has."""
    pieces: list[Check]
    """The sectors of its payload that their tags vouch for."""
    whole: bool
    end_bytes: int


@dataclass(frozen=True)
class Unreadable:
    """The cells of a journal or a log that could not be read.

    A record protects itself from a burst of m sectors. Where more are unreadable, nothing tells a
    record that was never written, or was torn, from one that was acknowledged.
    """

    mask: int
    geometry: Geometry

    def could_hide_record(self, offset_bytes: int) -> bool:
        run = self.mask >> offset_bytes // CELL_BYTES
        return self._is_beyond_repair((run & ~(run + 1)).bit_length())

    def could_spoil_record(self, offset_bytes: int, end_bytes: int) -> bool:
        inside = mask_of(offset_bytes // CELL_BYTES, (end_bytes - offset_bytes) // CELL_BYTES)
        return self._is_beyond_repair((self.mask & inside).bit_count())

    def _is_beyond_repair(self, cells: int) -> bool:
        return cells * CELL_BYTES > self.geometry.segment_parity * self.geometry.sector_bytes


def read_region(
    member: Member, geometry: Geometry, offset_bytes: int, length_bytes: int, medium: bool = False
) -> tuple[memoryview, Unreadable]:
    view = memoryview(bytearray(length_bytes))
    mask = member.io.read_around("journal", offset_bytes, view, CELL_BYTES, medium)
    return view, Unreadable(mask, geometry)


def read_records(
    member: Member, regions: Regions, state: JournalState, known: KnownExtents | None = None
) -> tuple[dict[int, Record], Unreadable]:
    """The records of an epoch whose headers survive, by sequence number."""
    geometry, start = regions.geometry, regions.journal_offset_bytes
    view, unreadable = read_region(member, geometry, start, regions.journal_bytes)
    headers = journal.find_headers(regions, view, member.uuid, member.index, state, known)
    records = {
        sequence: parse_record(geometry, member.index, view[header.offset_bytes :], header)
        for sequence, header in headers.items()
    }
    return records, unreadable


def parse_record(geometry: Geometry, index: int, view: memoryview, header: Header) -> Record:
    """Copy, check and mend the record at the start of `view`, which is of member `index`."""
    size, shape = geometry.sector_bytes, journal.shape_of(geometry, header, index)
    record = memoryview(bytearray(view[: shape.total_bytes]))
    extents = [extent for extent in header.extents if extent[1] == index]
    expected = header.tags[len(header.tags) - shape.payload_bytes // size * TAG_BYTES :]
    wrong = journal.repair_payload(geometry, shape, record, expected)
    pieces: list[Check] = []
    position = 0
    for row, _, flags, first, count in extents:
        if not flags & IN_PLACE:
            for skip, sectors in runs_of(~(wrong >> position) & mask_of(0, count)):
                start = shape.payload_start + (position + skip) * size
                pieces.append((row, first + skip, record[start : start + sectors * size]))
            position += count
    return Record(header, extents, pieces, not wrong, header.offset_bytes + shape.total_bytes)


def mend_unused(member: Member, geometry: Geometry, offset_bytes: int, length_bytes: int) -> int:
    """Rewrite what is unreadable in a region that holds nothing now. Returns how many cells."""
    _, unreadable = read_region(member, geometry, offset_bytes, length_bytes, medium=True)
    for first, count in runs_of(unreadable.mask):
        zeros = offset_bytes + first * CELL_BYTES, bytes(count * CELL_BYTES)
        member.io.write("journal", [zeros], "medium")
    return unreadable.mask.bit_count()
