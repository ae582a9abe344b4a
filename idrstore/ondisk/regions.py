"""Where everything lies on a member. Every region starts on a page.

Format 1 follows from the geometry:

    | label label lease | maps | tags | journal | segments ... | tags | maps |   | label label |

Format 2 keeps nothing but spare labels where other tools write, and its label says where the rest
is, so that it can move:

    | label label lease | 1 MiB | label label | maps | journal | log | maps | rows | | label label |

The last two labels are at the very end of the disk, so that they can be found without the
geometry. Each map has two copies, too far apart for one burst. rows.py lays out the rows.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

from idrstore.errors import UsageError
from idrstore.layout.geometry import Geometry
from idrstore.ondisk import cells
from idrstore.ondisk.cells import CELL_BYTES, PAGE_BYTES, PAGE_PAYLOAD_BYTES, whole_pages
from idrstore.ondisk.rows import FlatRows, Group, GroupedRows, RowMap, Span, most_rows_per_page

FORMATS = (1, 2)
DEFAULT_FORMAT = 2

LEASE_OFFSET_BYTES = 2 * PAGE_BYTES
INNER_LABEL_OFFSETS = (1 << 20, (1 << 20) + PAGE_BYTES)
HEAD_BYTES = INNER_LABEL_OFFSETS[1] + PAGE_BYTES
TAIL_BYTES = 64 << 10
"""Format 2 keeps only labels in the first HEAD_BYTES and the last TAIL_BYTES of a disk."""

EPOCH_BYTES = 8
MAX_ZONES = 4096
MAX_LOST_LIST_BYTES = 1 << 19
MAX_JOURNAL_BYTES = 1 << 30
MAX_EXTENTS = 15
MAX_MEMBER_BYTES = 1 << 48


def pages_for(payload_bytes: int) -> int:
    return -(-payload_bytes // PAGE_PAYLOAD_BYTES)


def label_offsets(disk_bytes: int) -> tuple[int, int, int, int]:
    """Front and back places of the labels of one side, then of the other. Updates alternate."""
    end = disk_bytes - disk_bytes % PAGE_BYTES
    return 0, end - 2 * PAGE_BYTES, PAGE_BYTES, end - PAGE_BYTES


def least_journal_bytes(geometry: Geometry) -> int:
    """Room for a record of one whole row, with its parity and headers, however it is cut up."""
    header = (2 * geometry.disks + 1) * (geometry.segment_sectors + 1) * 5 + CELL_BYTES
    return whole_pages(3 * geometry.segment_bytes + 3 * header)


def default_journal_bytes(geometry: Geometry) -> int:
    """An eighth of the segments, within bounds that keep recovery's time and memory small."""
    most = min(32 << 20, (256 << 20) // geometry.disks)
    wanted = min(most, max(1 << 20, geometry.rows * geometry.segment_bytes // 8))
    return max(whole_pages(wanted), 2 * least_journal_bytes(geometry))


@dataclass(frozen=True)
class Table:
    """A run of pages that every member holds twice."""

    kind: bytes
    pages: int
    offsets_bytes: tuple[int, int]

    @property
    def payload_bytes(self) -> int:
        return self.pages * PAGE_PAYLOAD_BYTES


class Regions(ABC):
    version: ClassVar[int]
    geometry: Geometry
    journal_bytes: int
    log_bytes: int
    maps_salt: int
    rows_salt: int
    """Each salt changes when its regions are laid out anew, and disowns what lay there before."""

    @property
    @abstractmethod
    def map_rows(self) -> int:
        """The rows that the maps have room for."""

    @property
    @abstractmethod
    def tables(self) -> dict[bytes, Table]: ...

    @property
    @abstractmethod
    def journal_offset_bytes(self) -> int: ...

    @property
    @abstractmethod
    def rows(self) -> RowMap: ...

    @property
    @abstractmethod
    def metadata_spans(self) -> list[Span]:
        """All that is neither a label nor among the rows."""

    @property
    @abstractmethod
    def member_bytes(self) -> int:
        """The smallest disk that can be a member."""

    @abstractmethod
    def owner_of(self, uuid: bytes, kind: bytes) -> int:
        """The owner of the cells of a table."""

    @property
    def log_offset_bytes(self) -> int:
        return self.journal_offset_bytes + self.journal_bytes

    @cached_property
    def rows_per_zone(self) -> int:
        """A zone is the unit in which changes are remembered for members that are away."""
        return -(-self.map_rows // MAX_ZONES)

    @cached_property
    def zones(self) -> int:
        return -(-self.map_rows // self.rows_per_zone)

    @property
    def group_bytes(self) -> int:
        """The part of the volume whose tags share a page."""
        return self.rows.rows_per_page * self.geometry.row_bytes

    @property
    def segments_offset_bytes(self) -> int:
        return min(offset for offset, _ in self.rows.spans)

    @property
    def segments_bytes(self) -> int:
        """From the first segment on the member to the end of the last."""
        return max(map(sum, self.rows.spans)) - self.segments_offset_bytes

    def sector_offset_bytes(self, row: int, sector: int = 0) -> int:
        """The member address of a sector of the segment in `row`."""
        return self.rows.offset_of(row) + sector * self.geometry.sector_bytes

    def _map_pages(self) -> dict[bytes, int]:
        segments_bytes = self.map_rows * self.geometry.segment_bytes
        lost = pages_for(min(MAX_LOST_LIST_BYTES, segments_bytes // 400))
        return {
            b"written": pages_for(-(-self.map_rows // 8)),
            b"zones": pages_for(EPOCH_BYTES * self.zones),
            b"lost0": lost,
            b"lost1": lost,
        }

    def _check_journal(self) -> None:
        least = least_journal_bytes(self.geometry)
        if self.journal_bytes % PAGE_BYTES or not least <= self.journal_bytes <= MAX_JOURNAL_BYTES:
            raise UsageError(
                f"the journal must be whole 4 KiB pages, {least} to {MAX_JOURNAL_BYTES} bytes"
            )


@dataclass(frozen=True)
class Format1(Regions):
    version = 1
    log_bytes = maps_salt = rows_salt = 0

    geometry: Geometry
    journal_bytes: int

    def __post_init__(self) -> None:
        self._check_journal()

    @property
    def map_rows(self) -> int:
        return self.geometry.rows

    @cached_property
    def tables(self) -> dict[bytes, Table]:
        """In front of the segments they come in this order, and behind them in reverse."""
        front, back = LEASE_OFFSET_BYTES + PAGE_BYTES, self.member_bytes - 2 * PAGE_BYTES
        tables = {}
        for kind, pages in self._table_pages.items():
            back -= pages * PAGE_BYTES
            tables[kind] = Table(kind, pages, (front, back))
            front += pages * PAGE_BYTES
        return tables

    @cached_property
    def journal_offset_bytes(self) -> int:
        return LEASE_OFFSET_BYTES + (1 + sum(self._table_pages.values())) * PAGE_BYTES

    @cached_property
    def rows(self) -> RowMap:
        return FlatRows(self.geometry, self.log_offset_bytes, self.tables[b"tags"].offsets_bytes)

    @property
    def metadata_spans(self) -> list[Span]:
        start, back = LEASE_OFFSET_BYTES + PAGE_BYTES, self.tables[b"tags"].offsets_bytes[1]
        end = self.member_bytes - 2 * PAGE_BYTES
        return [(start, self.log_offset_bytes - start), (back, end - back)]

    @cached_property
    def member_bytes(self) -> int:
        behind = (sum(self._table_pages.values()) + 2) * PAGE_BYTES
        segments = whole_pages(self.geometry.rows * self.geometry.segment_bytes)
        return self.log_offset_bytes + segments + behind

    def owner_of(self, uuid: bytes, kind: bytes) -> int:
        return cells.owner_of(uuid, kind)

    @cached_property
    def _table_pages(self) -> dict[bytes, int]:
        tag_pages = -(-self.geometry.rows // most_rows_per_page(self.geometry))
        return self._map_pages() | {b"tags": tag_pages}


@dataclass(frozen=True)
class Format2(Regions):
    version = 2

    geometry: Geometry
    journal_bytes: int
    log_bytes: int
    extra_rows: int = 0
    """The maps have room for so many rows beyond the geometry's: a reshape's old ones."""
    metadata_offset_bytes: int = HEAD_BYTES
    extents: tuple[tuple[int, int], ...] = ()
    """Empty only while the metadata is being measured, to find a place for it."""
    maps_salt: int = 0
    rows_salt: int = 1

    def __post_init__(self) -> None:
        self._check_journal()
        if self.log_bytes % PAGE_BYTES or not 0 < self.log_bytes <= MAX_JOURNAL_BYTES:
            raise UsageError(f"the log must be whole 4 KiB pages, up to {MAX_JOURNAL_BYTES} bytes")
        if self.extents and not self._is_laid_out():
            raise UsageError("the regions of a member must be whole pages, and must not overlap")

    @property
    def map_rows(self) -> int:
        return self.geometry.rows + self.extra_rows

    @cached_property
    def tables(self) -> dict[bytes, Table]:
        front, back = self.metadata_offset_bytes, self.log_offset_bytes + self.log_bytes
        tables = {}
        for kind, pages in self._table_pages.items():
            tables[kind] = Table(kind, pages, (front, back))
            front, back = front + pages * PAGE_BYTES, back + pages * PAGE_BYTES
        return tables

    @cached_property
    def journal_offset_bytes(self) -> int:
        return self.metadata_offset_bytes + sum(self._table_pages.values()) * PAGE_BYTES

    @cached_property
    def rows(self) -> GroupedRows:
        return GroupedRows(self.geometry, self.extents)

    @cached_property
    def metadata_bytes(self) -> int:
        maps = 2 * sum(self._table_pages.values()) * PAGE_BYTES
        return maps + self.journal_bytes + self.log_bytes

    @property
    def metadata_spans(self) -> list[Span]:
        return [(self.metadata_offset_bytes, self.metadata_bytes)]

    @cached_property
    def member_bytes(self) -> int:
        return max(map(sum, (*self.metadata_spans, *self.rows.spans))) + TAIL_BYTES

    def owner_of(self, uuid: bytes, kind: bytes) -> int:
        salt = self.rows_salt if kind == b"tags" else self.maps_salt
        return cells.owner_of(uuid, kind + salt.to_bytes(4, "little"))

    @cached_property
    def _table_pages(self) -> dict[bytes, int]:
        return self._map_pages() | {b"versions": pages_for(self.rows.pages)}

    def _is_laid_out(self) -> bool:
        spans = sorted([(0, HEAD_BYTES), *self.metadata_spans, *self.rows.spans])
        return (
            len(self.extents) <= MAX_EXTENTS
            and self.map_rows < 2**32
            and self.rows_salt > 0
            and sum(groups for _, groups in self.extents) == self.rows.pages
            and all(offset % PAGE_BYTES == 0 and length for offset, length in spans)
            and all(sum(span) <= following for span, (following, _) in pairwise(spans))
            and self.member_bytes <= MAX_MEMBER_BYTES
        )


def check_format(version: object) -> None:
    if version not in FORMATS:
        raise UsageError(f"unknown format {version!r}; choose {' or '.join(map(str, FORMATS))}")


def unplaced(geometry: Geometry, journal_bytes: int | None = None, extra_rows: int = 0) -> Format2:
    """Format 2 regions whose metadata can be measured, and whose rows have no place yet."""
    journal_bytes = journal_bytes or default_journal_bytes(geometry)
    log_bytes = max(least_journal_bytes(geometry), whole_pages(journal_bytes // 4))
    return Format2(geometry, journal_bytes, log_bytes, extra_rows)


def regions_for(
    geometry: Geometry, version: int = DEFAULT_FORMAT, journal_bytes: int | None = None
) -> Regions:
    """How a new array is laid out."""
    check_format(version)
    if version == 1:
        return Format1(geometry, journal_bytes or default_journal_bytes(geometry))
    regions = unplaced(geometry, journal_bytes)
    return replace(regions, extents=((HEAD_BYTES + regions.metadata_bytes, regions.rows.pages),))


def slack_bytes(geometry: Geometry) -> int:
    """What an array that fills its disks leaves free, for a reshape to start in."""
    window = min(1 << 30, geometry.rows * geometry.segment_bytes // 256)
    metadata = unplaced(geometry, extra_rows=geometry.rows).metadata_bytes
    return whole_pages(metadata * 5 // 4 + window) + 8 * Group.of(geometry).size_bytes


def most_rows(geometry: Geometry, disk_bytes: int, version: int = DEFAULT_FORMAT) -> int:
    """The rows of an array that fills disks of this size, which may be none."""

    def too_large(rows: int) -> bool:
        sized = replace(geometry, rows=rows)
        slack = slack_bytes(sized) if version > 1 else 0
        return regions_for(sized, version).member_bytes + slack > disk_bytes

    most = min(geometry.most_rows, disk_bytes // geometry.segment_bytes)
    return bisect_left(range(1, most + 1), True, key=too_large)
