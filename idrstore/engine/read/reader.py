"""Reads. They take no lock unless they meet damage.

That is safe because a sector that matches its tag is a committed version of that sector, and a
write stays in the buffer until it is in place. Two things need more than a tag can give, and are
checked afterwards: decoding needs all its inputs from one moment, and a strip must not have moved
between looking it up and reading it.
"""

import heapq
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from idrcodecs import multiply, stripe_code
from idrstore.disks.counted import Way
from idrstore.disks.disk import Buffer
from idrstore.engine.buffer import WriteBuffer
from idrstore.engine.journal.facts import Facts
from idrstore.engine.members.roster import Roster
from idrstore.engine.members.rowlocks import ALL_ROWS, Watch
from idrstore.engine.read.ahead import ReadAhead
from idrstore.engine.read.around import ReadAround
from idrstore.engine.read.decoding import Wanted
from idrstore.engine.read.fetch import Fetch
from idrstore.engine.read.repair import Repairer
from idrstore.errors import DataLostError
from idrstore.layout.sectors import copy_data
from idrstore.layout.stripes import Stripe
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.ranges import Range, Ranges

_CHUNK_BYTES = 32 << 20
_MOST_WINDOW_BYTES = 16 << 20
_SMALL_BYTES = 128 << 10

_Key = tuple[int, int]
"""(row, data strip of the row)."""


class _Moved(Exception):
    """A reshape has moved its mark, so the read must start again."""


class Reader:
    def __init__(self, roster: Roster, facts: Facts, repairer: Repairer, buffer: WriteBuffer):
        self._roster, self._facts, self._repairer, self._buffer = roster, facts, repairer, buffer
        stream = partial(self.read_through, way="stream")
        window_bytes = min(buffer.limit_bytes // 8, _MOST_WINDOW_BYTES)
        self.ahead = ReadAhead(stream, roster.dispatcher, window_bytes)
        self._around = ReadAround(self.read_through, roster.dispatcher)

    def read(self, offset: int, length: int) -> Buffer:
        ahead, size = self.ahead, self._roster.atlas.size_bytes
        if (result := self.try_read(offset, length)) is None:
            self._note_wait(offset, length, size)
            result = ahead.find(offset, length, size, wait=True)
        return self.read_through(offset, length) if result is None else result

    def try_read(self, offset: int, length: int) -> Buffer | None:
        if length >= _SMALL_BYTES and self._roster.way_to_read == "stream":
            self.ahead.note(offset, length, self._roster.atlas.size_bytes)
        windows = self.ahead.windows
        if windows and windows[0].start <= offset < offset + length <= windows[-1].end:
            return self.ahead.find(offset, length, self._roster.atlas.size_bytes, wait=False)
        result = self._read_plain(offset, length)
        if result is _NOT_PLAIN:
            return self._read(offset, length, None)
        return result

    def read_through(self, offset: int, length: int, way: Way = "cached") -> Buffer:
        """As `read`, without reading ahead."""
        while (result := self._read(offset, length, way)) is None:
            pass
        return result

    def read_stored(self, offset: int, view: memoryview) -> list[Range]:
        """Fill a zeroed view with whole sectors as they are on the members, listed as lost or not.

        Returns the ranges that cannot be decoded. The caller holds the rows.
        """
        roster = self._roster
        gather = _Gather(roster, self._facts, roster.atlas.area_at(offset), offset, view)
        return gather.run(self._repairer, roster.way_to_read, held=True)

    def extents(self, offset: int, length: int) -> Iterator[tuple[int, int, bool]]:
        """Cover a range with (offset, length, written)."""
        roster, end = self._roster, offset + length
        while offset < end:
            moves, atlas = roster.moves, roster.atlas
            if moves & 1:  # the map of written rows may not be this atlas's
                with roster.rows.hold(ALL_ROWS):
                    roster.guard.check_running()
                continue
            area = atlas.area_at(offset)
            for extent in self._extents(area, *area.clip(offset, end - offset)):
                if roster.moves != moves:
                    break
                yield extent
                offset = extent[0] + extent[1]

    def _note_wait(self, offset: int, length: int, size: int) -> None:
        """A stream that goes through the host's cache is left to the host's read-ahead."""
        roster = self._roster
        if all(member.disk.cached for member in roster.live):
            if length < _SMALL_BYTES:
                group_bytes = min(roster.regions.group_bytes, _MOST_WINDOW_BYTES)
                self._around.note_wait(offset, group_bytes, size)
        elif length < _SMALL_BYTES or roster.way_to_read == "cached":
            self.ahead.note(offset, length, size)

    def _extents(self, area: Area, offset: int, length: int) -> Iterator[tuple[int, int, bool]]:
        row_bytes, end = area.geometry.row_bytes, offset + length
        # The buffer first: a write leaves it only after its rows are marked as written.
        ranges = [
            (at - at % row_bytes, at % row_bytes + size + -(at + size) % row_bytes)
            for at, size in self._buffer.ranges()
        ]
        first_row = area.first_row + offset // row_bytes
        runs = self._facts.written.runs(first_row, area.first_row + -(-end // row_bytes))
        written = ((area.volume_offset(first), (last - first) * row_bytes) for first, last in runs)
        others = Ranges(ranges + self._facts.lost.within(offset, length)).within(offset, length)
        reach = offset  # offset..reach is written, and may yet grow
        for start, size in heapq.merge(others, written, [(end, 0)]):
            if start > reach or not size:
                if reach > offset:
                    yield offset, reach - offset, True
                if start > reach:
                    yield reach, start - reach, False
                offset = start
            reach = min(end, max(reach, start + size))

    def _read_plain(self, offset: int, length: int) -> Buffer | None:
        """The usual small read, at a third of the cost: consecutive sectors of one strip.

        The checks are those of `_read`, in the same order.
        """
        roster, facts, buffer = self._roster, self._facts, self._buffer
        moves, atlas = roster.moves, roster.atlas
        area = atlas.areas[0]
        geometry, codec, size = area.geometry, area.codec, area.codec.sector_bytes
        index, inside = divmod(offset, geometry.strip_bytes)
        if not 0 < length <= geometry.strip_bytes - inside or inside % size or length % size:
            return _NOT_PLAIN
        row, strip = divmod(index, geometry.data_strips)
        first, count = inside // size, length // size
        if first >= codec.parity_start:
            first += codec.parity_sectors
        elif first + count > codec.parity_start:
            return _NOT_PLAIN
        if atlas.reshape or (not buffer.empty and buffer.overlapping(offset, length)):
            return _NOT_PLAIN
        listed = facts.lost
        if (listed.items and listed.within(offset, length)) or row not in facts.written:
            return _NOT_PLAIN
        member = roster.holder(area.layout_of(row, roster.spared_rows).data_slots[strip], row)
        if member is None or moves & 1:
            return _NOT_PLAIN
        data = member.try_read_sectors(area, row, first, count)
        return data if facts.lost is listed and roster.moves == moves else None

    def _read(self, offset: int, length: int, way: Way | None) -> Buffer | None:
        """None if the lost list or the atlas changed under it. With no `way`, it never waits."""
        roster, facts = self._roster, self._facts
        buffered = [] if self._buffer.empty else self._buffer.overlapping(offset, length)
        covered = [(at, len(data)) for at, data in buffered]
        moves, atlas, listed = roster.moves, roster.atlas, facts.lost
        if listed.items:  # trying again could cost seconds on a bad sector, and is a scrub's job
            _refuse_lost(listed.within(offset, length), covered, offset, length)
        size = roster.geometry.sector_bytes
        start, end = offset - offset % size, offset + length + -(offset + length) % size
        result = bytearray(end - start)
        view, lost = memoryview(result), []
        stored = not covered or Ranges([(offset, length)]).minus(covered).items
        for area, first, total in atlas.split(start, end - start) if stored else ():
            for at in range(first, first + total, _CHUNK_BYTES):
                part = view[at - start : min(at + _CHUNK_BYTES, first + total) - start]
                gather = _Gather(roster, facts, area, at, part, moves)
                try:
                    if way:
                        lost += gather.run(self._repairer, way)
                    elif not gather.try_run():
                        return None
                except _Moved:
                    return None
        if facts.lost is not listed and not lost:
            return None
        _refuse_lost(lost and lost + facts.lost.within(offset, length), covered, offset, length)
        for at, data in buffered:
            view[at - start : at - start + len(data)] = data
        return result if len(result) == length else view[offset - start : offset - start + length]


_NOT_PLAIN = bytearray()


def _refuse_lost(lost: list[Range], buffered: list[Range], offset: int, length: int) -> None:
    if lost and (ranges := Ranges(lost).minus(buffered).within(offset, length)):
        raise DataLostError(ranges)


class _Gather:
    """Fills a zeroed view with whole sectors of one area, as they are on the members."""

    def __init__(
        self,
        roster: Roster,
        facts: Facts,
        area: Area,
        offset: int,
        view: memoryview,
        moves: int | None = None,
    ) -> None:
        self._roster, self._facts, self._area, self._moves = roster, facts, area, moves
        self._fetch: Fetch[_Key] = Fetch(roster.dispatcher, area)
        self._pieces: dict[_Key, tuple[int, memoryview]] = {}
        """(offset in the strip's data, where its bytes go). The key is that of its reads too."""
        self._decodes: dict[_Key, tuple[bytes, list[memoryview]]] = {}
        self._borrowed: list[tuple[_Key, _Key]] = []
        self._hopeless: set[_Key] = set()
        written, position, absent = facts.written, 0, set[_Key]()
        for row, strip, inside, length in area.pieces(offset, len(view)):
            if row in written:
                key, part = (row, strip), view[position : position + length]
                self._pieces[key] = inside, part
                slot = area.layout_of(row, roster.spared_rows).data_slots[strip]
                if member := roster.holder(slot, row):
                    self._fetch.data(key, member, row, inside, part)
                else:
                    absent.add(key)
            position += length
        for key in sorted(absent):
            self._plan_decode(key, absent)

    def try_run(self) -> bool:
        with self._watch() as watch:
            if self._hopeless or not self._fetch.try_run():
                return False
            if self._has_moved() or (watch and watch.disturbed):
                return False
        self._decode()
        return True

    def run(self, repairer: Repairer, way: Way, held: bool = False) -> list[Range]:
        """Returns the ranges found lost. With `held`, the caller has the rows."""
        with nullcontext() if held else self._watch() as watch:
            failed = self._fetch.run(way) | self._hopeless
            if watch and watch.disturbed:
                failed.update(self._decodes)
        failed.update([key for key, source in self._borrowed if source in failed])
        self._decode()
        if moved := self._has_moved():
            failed.update(self._pieces)
        if not (failed or moved):
            return []
        rows = frozenset(row for row, _ in failed)
        with nullcontext() if held else self._roster.rows.hold(rows or ALL_ROWS):
            if self._area not in self._roster.atlas.areas:
                raise _Moved
            return self._repair(repairer, sorted(failed))

    def _watch(self) -> AbstractContextManager[Watch | None]:
        rows = frozenset(row for row, _ in self._decodes)
        return self._roster.rows.watch(rows) if rows else nullcontext()

    def _has_moved(self) -> bool:
        moves = self._moves
        return moves is not None and (moves % 2 == 1 or moves != self._roster.moves)

    def _stripe_of(self, row: int, strip: int) -> Stripe:
        stripes = self._area.layout_of(row, self._roster.spared_rows).stripes
        return stripes[-1] if strip >= stripes[-1].first_data else stripes[0]

    def _plan_decode(self, key: _Key, absent: set[_Key]) -> None:
        """Decode a piece from the same bytes of other strips, reusing those being read anyway."""
        roster, (row, strip), (inside, part) = self._roster, key, self._pieces[key]
        stripe = self._stripe_of(row, strip)
        data_strips = len(stripe.data_slots)
        holders = [(i, roster.holder(slot, row)) for i, slot in enumerate(stripe.slots)]
        present = [(i, m) for i, m in holders if m and i != strip - stripe.first_data][:data_strips]
        if len(present) < data_strips:
            self._hopeless.add(key)
            return
        sources = []
        for index, member in present:
            other = row, stripe.first_data + index
            at, held = self._pieces.get(other, (0, part[:0]))
            covers = at <= inside and inside + len(part) <= at + len(held)
            if covers and index < data_strips and other not in absent:
                sources.append(held[inside - at : inside - at + len(part)])
                self._borrowed.append((key, other))
            else:
                sources.append(memoryview(bytearray(len(part))))
                self._fetch.data(key, member, row, inside, sources[-1])
        code = stripe_code(data_strips, len(stripe.parity_slots))
        matrix = code.recovery(tuple(i for i, _ in present), (strip - stripe.first_data,))
        self._decodes[key] = matrix, sources

    def _decode(self) -> None:
        for key, (matrix, sources) in self._decodes.items():
            multiply(matrix, sources, [self._pieces[key][1]])

    def _repair(self, repairer: Repairer, keys: list[_Key]) -> list[Range]:
        groups: dict[tuple[int, Stripe], list[int]] = {}
        for row, strip in keys:
            if row in self._facts.written:
                stripe = self._stripe_of(row, strip)
                groups.setdefault((row, stripe), []).append(strip - stripe.first_data)
            else:  # discarded meanwhile
                _, part = self._pieces[row, strip]
                part[:] = bytes(len(part))
        wanted: list[Wanted] = [(row, stripe, strips) for (row, stripe), strips in groups.items()]
        lost: list[Range] = []
        for decoded in repairer.repair(wanted, for_reading=True):
            lost += decoded.lost
            for index in groups[decoded.row, decoded.stripe]:
                inside, part = self._pieces[decoded.row, decoded.stripe.first_data + index]
                copy_data(self._area.codec, decoded.strips[index].data, inside, part)
        return lost
