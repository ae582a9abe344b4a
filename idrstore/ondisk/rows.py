"""Where a row's segment lies on a member, and where its tags do. Here alone the formats differ.

Format 1 has the segments end to end, and a copy of all the tags far away on either side:

    | tags | ... | row 0 | row 1 | row 2 | ... | tags |

Format 2 cuts the rows into *groups*, each with one page of tags. The page lies twice in the
middle of its group, so the head passes it anyway. A row between the copies keeps them further
apart than any burst that the segment code repairs:

    | row 0 | row 1 | row 2 | tags | row 3 | tags | row 4 | row 5 | row 6 |

Groups follow each other within an *extent*. A new array has one. A reshape lays rows wherever
there is room, and so makes more.
"""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

from idrstore.layout.geometry import Geometry
from idrstore.ondisk.cells import PAGE_BYTES, PAGE_PAYLOAD_BYTES, whole_pages
from idrstore.ondisk.tagging import TAG_BYTES

_MOST_GROUP_BYTES = 1 << 20

Span = tuple[int, int]
"""(member offset, length), in bytes."""


class RowMap(ABC):
    geometry: Geometry

    @property
    @abstractmethod
    def rows_per_page(self) -> int:
        """Rows whose tags share a page."""

    @property
    @abstractmethod
    def spans(self) -> tuple[Span, ...]:
        """All that the rows take, with any tags among them, in the order of the rows."""

    @abstractmethod
    def offset_of(self, row: int) -> int:
        """The member address of a row's segment."""

    @abstractmethod
    def tag_offsets(self, page: int) -> tuple[int, int]:
        """The member addresses of a tag page's two copies."""

    @abstractmethod
    def runs(self, first_row: int, end_row: int) -> Iterator[tuple[int, int]]:
        """Cut rows into (first, end) whose segments have nothing between them."""

    @abstractmethod
    def cover(self, first_row: int, end_row: int) -> list[Span]:
        """What these rows take and no other row needs."""

    @abstractmethod
    def reach(self, first_row: int, end_row: int) -> Span:
        """What holds these rows, and any tags that are written along with them."""

    @property
    def pages(self) -> int:
        return -(-self.geometry.rows // self.rows_per_page)

    def rows_in(self, offset_bytes: int, length_bytes: int) -> Iterator[int]:
        """The rows whose segments meet a span of the member."""
        size, rows = self.geometry.segment_bytes, range(self.geometry.rows)
        for own in self._rows_of_spans():
            own = rows[own.start : own.stop]
            first = bisect_right(own, offset_bytes - size, key=self.offset_of)
            end = bisect_right(own, offset_bytes + length_bytes - 1, key=self.offset_of)
            yield from own[first:end]

    def _rows_of_spans(self) -> list[range]:
        return [range(self.geometry.rows)]


@dataclass(frozen=True)
class FlatRows(RowMap):
    geometry: Geometry
    offset_bytes: int
    tags_offsets_bytes: tuple[int, int]

    @cached_property
    def rows_per_page(self) -> int:
        return most_rows_per_page(self.geometry)

    @property
    def spans(self) -> tuple[Span, ...]:
        return tuple(self.cover(0, self.geometry.rows))

    def offset_of(self, row: int) -> int:
        return self.offset_bytes + row * self.geometry.segment_bytes

    def tag_offsets(self, page: int) -> tuple[int, int]:
        front, back = self.tags_offsets_bytes
        return front + page * PAGE_BYTES, back + page * PAGE_BYTES

    def runs(self, first_row: int, end_row: int) -> Iterator[tuple[int, int]]:
        yield first_row, end_row

    def cover(self, first_row: int, end_row: int) -> list[Span]:
        return [self.reach(first_row, end_row)]

    def reach(self, first_row: int, end_row: int) -> Span:
        return self.offset_of(first_row), (end_row - first_row) * self.geometry.segment_bytes


@dataclass(frozen=True)
class Group:
    """The shape of every group of a geometry. Offsets are from its start."""

    rows: int
    row_offsets: tuple[int, ...]
    tag_offsets: tuple[int, int]
    size_bytes: int

    @staticmethod
    def of(geometry: Geometry) -> "Group":
        size = geometry.segment_bytes
        rows = min(most_rows_per_page(geometry), max(2, _MOST_GROUP_BYTES // size))
        before, after = rows // 2, (rows - 1) // 2
        first_copy = whole_pages(before * size)
        second_copy = first_copy + PAGE_BYTES + whole_pages(size)
        offsets = (
            *(n * size for n in range(before)),
            first_copy + PAGE_BYTES,
            *(second_copy + PAGE_BYTES + n * size for n in range(after)),
        )
        end = second_copy + PAGE_BYTES + whole_pages(after * size)
        return Group(rows, offsets, (first_copy, second_copy), end)


@dataclass(frozen=True)
class GroupedRows(RowMap):
    geometry: Geometry
    extents: tuple[tuple[int, int], ...]
    """(member offset in bytes, groups)."""

    @cached_property
    def group(self) -> Group:
        return Group.of(self.geometry)

    @cached_property
    def rows_per_page(self) -> int:
        return self.group.rows

    @cached_property
    def spans(self) -> tuple[Span, ...]:
        return tuple((offset, groups * self.group.size_bytes) for offset, groups in self.extents)

    def offset_of(self, row: int) -> int:
        group = self.group
        page, inside = divmod(row, group.rows)
        if page < self.extents[0][1]:  # the usual case, which every small read pays for
            return self.extents[0][0] + page * group.size_bytes + group.row_offsets[inside]
        return self.group_offset(page) + group.row_offsets[inside]

    def group_offset(self, page: int) -> int:
        index = bisect_right(self._starts, page, hi=len(self.extents)) - 1
        return self.extents[index][0] + (page - self._starts[index]) * self.group.size_bytes

    def tag_offsets(self, page: int) -> tuple[int, int]:
        start, (first, second) = self.group_offset(page), self.group.tag_offsets
        return start + first, start + second

    def runs(self, first_row: int, end_row: int) -> Iterator[tuple[int, int]]:
        rows = self.rows_per_page
        for base in range(first_row - first_row % rows, end_row, rows):
            for low, high in pairwise((0, rows // 2, rows // 2 + 1, rows)):
                low, high = max(first_row, base + low), min(end_row, base + high)
                if low < high:
                    yield low, high

    def cover(self, first_row: int, end_row: int) -> list[Span]:
        rows, size = self.rows_per_page, self.geometry.segment_bytes
        first = -(-first_row // rows)
        end = self.pages if end_row == self.geometry.rows else end_row // rows
        spans = []
        for low, high in pairwise(self._starts):
            low, high = max(low, first), min(high, end)
            if low < high:
                spans.append((self.group_offset(low), (high - low) * self.group.size_bytes))
        edges = [(first_row, first * rows), (end * rows, end_row)]
        for edge in edges if first < end else [(first_row, end_row)]:
            spans += [(self.offset_of(low), (high - low) * size) for low, high in self.runs(*edge)]
        return spans

    def reach(self, first_row: int, end_row: int) -> Span:
        first, last = first_row // self.rows_per_page, (end_row - 1) // self.rows_per_page
        edges = [first, last, *(n - k for n in self._starts if first < n <= last for k in (0, 1))]
        offsets = [self.group_offset(page) for page in edges]
        return min(offsets), max(offsets) + self.group.size_bytes - min(offsets)

    @cached_property
    def _starts(self) -> list[int]:
        """The first group of each extent, and then the number of groups."""
        return list(accumulate((groups for _, groups in self.extents), initial=0))

    def _rows_of_spans(self) -> list[range]:
        rows = self.rows_per_page
        return [range(low * rows, high * rows) for low, high in pairwise(self._starts)]


def rows_in_spans(version: int, geometry: Geometry, spans: Sequence[Span]) -> RowMap:
    """The map whose `spans` these are. It places the segments, and in format 2 their tags too."""
    if version == 1:
        return FlatRows(geometry, spans[0][0], (0, 0))
    size = Group.of(geometry).size_bytes
    return GroupedRows(geometry, tuple((offset, length // size) for offset, length in spans))


def most_rows_per_page(geometry: Geometry) -> int:
    return PAGE_PAYLOAD_BYTES // (TAG_BYTES * geometry.segment_sectors)
