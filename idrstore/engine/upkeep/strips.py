"""Whole strips, many rows at a time, for rebuilding, scrubbing and moving rows.

Each member's segments go into one block, which is read and checked as a whole in the member's
queue. Neighbouring rows that decode alike are decoded as one, so little is done for each segment.
"""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from idrcodecs import multiply, stripe_code
from idrstore.disks.counted import Way
from idrstore.engine.arena import Arena
from idrstore.engine.members.member import Member
from idrstore.engine.members.roster import Roster
from idrstore.engine.read import fetch
from idrstore.engine.read.decoding import Decoded, Wanted
from idrstore.engine.read.repair import Repairer
from idrstore.layout.stripes import Stripe
from idrstore.ondisk.atlas import Area


class Piece(NamedTuple):
    slot: int
    row: int
    data: memoryview
    """The segments of that row and of any that follow it."""
    erased: Mapping[int, int] = {}
    """In a piece of one row: the sectors that are lost, each with the tag that it is to get."""


class _Method(NamedTuple):
    """Slots to copy, and slots to decode from others. Under RAID 5, every row has the same."""

    copied: tuple[int, ...]
    decoded: tuple[int, ...]
    sources: tuple[int, ...]
    matrix: bytes


class _Recipe:
    """How to get some slots of a stripe, while others are gone."""

    def __init__(self, stripe: Stripe, wanted: tuple[int, ...], gone: tuple[int, ...]) -> None:
        slots, data_strips = stripe.slots, len(stripe.data_slots)
        self.stripe = stripe
        self.strips = [index for index, slot in enumerate(slots) if slot in wanted]
        absent = tuple(index for index in self.strips if slots[index] in gone)
        present = tuple(index for index, slot in enumerate(slots) if slot not in gone)
        sources = present[:data_strips] if absent else ()
        code = stripe_code(data_strips, len(stripe.parity_slots))
        matrix = code.recovery(sources, absent) if absent else b""
        columns = sorted(range(len(sources)), key=lambda column: slots[sources[column]])
        self.method = _Method(
            tuple(slots[index] for index in self.strips if index not in absent),
            tuple(slots[index] for index in absent),
            tuple(slots[sources[column]] for column in columns),
            bytes(matrix[n * len(sources) + c] for n in range(len(absent)) for c in columns),
        )
        self.read = sorted({*self.method.copied, *self.method.sources})


_recipe = lru_cache(maxsize=1024)(_Recipe)


def runs_of_rows(rows: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Ascending rows as (first, end)."""
    for _, run in groupby(enumerate(rows), lambda pair: pair[1] - pair[0]):
        own = [row for _, row in run]
        yield own[0], own[-1] + 1


class _Block:
    """The segments of some rows of one member. Making it starts the read."""

    def __init__(self, member: Member, area: Area, rows: list[int], arena: Arena, way: Way):
        self._size = size = area.geometry.segment_bytes
        self._starts = dict(zip(rows, range(0, len(rows) * size, size), strict=True))
        self._data = arena.take(len(rows) * size)
        self._reads: fetch.Reads = [], []
        per_page = area.regions.rows.rows_per_page
        for run in runs_of_rows(rows):
            for first, end in area.runs(*run):
                self._reads[0].append((area.offset_of(first), self.segments(range(first, end))))
                for page in range(first - (first - area.first_row) % per_page, end, per_page):
                    own = range(max(first, page), min(end, page + per_page))
                    self._reads[1].append((own.start, 0, self.segments(own)))

        def read() -> list[int]:
            failed = member.try_read(area, *self._reads) if way == "cached" else None
            return fetch.read(member, area, self._reads, way) if failed is None else failed

        self.failed: Future[list[int]] = member.queue.submit(self._reads[0][0][0], read)

    def segments(self, rows: range) -> memoryview:
        return self._data[self._starts[rows[0]] : self._starts[rows[-1]] + self._size]

    def suspect_rows(self) -> set[int]:
        checks = [self._reads[1][index] for index in self.failed.result()]
        return {first + n for first, _, data in checks for n in range(len(data) // self._size)}


class Load:
    """The verified segments of some slots of some rows, of one area and in ascending order.

    Making it starts the reads, and needs no lock. A strip whose member is gone is decoded from as
    few others as the code allows. An `audit` reads past the host's cache.
    """

    def __init__(
        self, roster: Roster, wanted: Mapping[int, Sequence[int]], arena: Arena, audit: bool = False
    ) -> None:
        self.area = area = roster.atlas.area_of(next(iter(wanted), 0))
        self.wanted, self._arena, self._audit = wanted, arena, audit
        by_slot = roster.by_slot
        roster.guard.check_running()
        held_rows = [members[0].rebuilt_rows if members else 0 for members in by_slot]
        partial = [(slot, held) for slot, held in enumerate(held_rows) if held < area.end_row]
        rows_of: dict[int, list[int]] = {slot: [] for slot in range(len(by_slot))}
        self._jobs: list[tuple[int, _Recipe]] = []
        for row, slots in wanted.items():
            gone = tuple([slot for slot, held in partial if row >= held])
            for stripe in area.layout_of(row, roster.spared_rows).stripes:
                recipe = _recipe(stripe, tuple(slots), gone)
                self._jobs.append((row, recipe))
                for slot in recipe.read:
                    rows_of[slot].append(row)
        arena.reset()
        way = "medium" if audit else roster.way_to_read
        self._blocks = {
            slot: _Block(by_slot[slot][0], area, rows, arena, way)
            for slot, rows in rows_of.items()
            if rows
        }
        self.damaged: list[Decoded] = []
        """The stripes that have sectors missing even after their repair."""

    def wait(self) -> None:
        wait([block.failed for block in self._blocks.values()])

    def pieces(self, repairer: Repairer) -> list[Piece]:
        """By slot and then by row. The caller must hold the rows, and none may have changed."""
        self.wait()
        suspects = {slot: block.suspect_rows() for slot, block in self._blocks.items()}
        any_suspects = set().union(*suspects.values())
        runs: list[tuple[_Method, range]] = []
        wanted: list[Wanted] = []
        for row, recipe in self._jobs:
            if row in any_suspects and any(row in suspects[slot] for slot in recipe.read):
                wanted.append((row, recipe.stripe, recipe.strips))
            elif runs and runs[-1][1].stop == row and runs[-1][0] == recipe.method:
                runs[-1] = recipe.method, range(runs[-1][1].start, row + 1)
            elif recipe.strips:
                runs.append((recipe.method, range(row, row + 1)))
        pieces = [piece for method, rows in runs for piece in self._carry_out(method, rows)]
        for decoded in repairer.repair(wanted, medium=self._audit):
            if not decoded.whole:
                self.damaged.append(decoded)
            for index, strip in decoded.strips.items():
                if (slot := decoded.stripe.slots[index]) in self.wanted[decoded.row]:
                    erased = repairer.shade(decoded, index) if strip.erased else {}
                    pieces.append(Piece(slot, decoded.row, strip.data, erased))
        return sorted(pieces, key=lambda piece: piece[:2])

    def strips(self, repairer: Repairer) -> dict[tuple[int, int], Piece]:
        """What `pieces` gives, as single segments by (row, slot)."""
        size = self.area.geometry.segment_bytes
        return {
            (row, slot): Piece(slot, row, data[start : start + size], erased)
            for slot, first, data, erased in self.pieces(repairer)
            for row, start in enumerate(range(0, len(data), size), first)
        }

    def _carry_out(self, method: _Method, rows: range) -> list[Piece]:
        blocks = self._blocks
        pieces = [Piece(slot, rows[0], blocks[slot].segments(rows)) for slot in method.copied]
        if method.decoded:
            size = len(rows) * self.area.geometry.segment_bytes
            outputs = [self._arena.take(size) for _ in method.decoded]
            multiply(method.matrix, [blocks[s].segments(rows) for s in method.sources], outputs)
            pieces += [
                Piece(s, rows[0], out) for s, out in zip(method.decoded, outputs, strict=True)
            ]
        return pieces
