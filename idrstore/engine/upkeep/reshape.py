"""Reshaping: moving the volume from an old geometry to a new one, while it is in use.

A mark moves up through the volume (ondisk/atlas.py). Each step reads verified bytes above it,
writes them as new rows, syncs those, and then checkpoints with the mark moved on. A crash before
that leaves the old rows in charge, and they are whole, because `safe_end` keeps the new ones off
them. So every byte is at all times in one complete, redundant stripe, and no backup is needed.
"""

from collections.abc import Callable, Generator
from concurrent.futures import Future, wait
from contextlib import closing
from dataclasses import replace
from functools import partial

from idrstore.engine.arena import Arena
from idrstore.engine.array import Array
from idrstore.engine.journal.transaction import Transaction
from idrstore.engine.members.rowlocks import ALL_ROWS
from idrstore.engine.report.reports import ReshapeProgress
from idrstore.engine.upkeep import switch
from idrstore.engine.upkeep.goal import Plan
from idrstore.engine.upkeep.pace import Pace
from idrstore.engine.upkeep.stream import rows_per_step
from idrstore.engine.write import plain
from idrstore.errors import Error
from idrstore.ondisk.atlas import Area, Atlas
from idrstore.ondisk.label import State
from idrstore.ondisk.ranges import Range, Ranges
from idrstore.ondisk.space import safe_end

_CHUNKS_PER_STEP = 16
_LEAST_STEPS = 8

_Chunk = tuple[int, memoryview, list[Range]]
"""(volume offset, its bytes, the ranges of them that are lost)."""


class Reshaper:
    def __init__(self, array: Array) -> None:
        self._array, self._roster = array, array.roster
        self._sources, self._arenas = [Arena(), Arena()], [Arena(), Arena()]
        self.pace = Pace(array)
        self.obstacle: str | None = None
        """Why it cannot go on just now."""
        self._members_then: object = None

    @property
    def can_step(self) -> bool:
        """Whether a reshape is under way, and its obstacle, if any, may have been lifted."""
        lifted = self.obstacle is None or self._members_then != self._members_now()
        return self._roster.atlas.reshape is not None and lifted

    def report(self) -> ReshapeProgress | None:
        atlas = self._roster.atlas
        if atlas.reshape is None:
            return None
        done, rows = self._rows_done(atlas)
        return ReshapeProgress(
            done_bytes=atlas.reshape.mark_bytes,
            done_rows=done,
            total_rows=rows,
            seconds_left=self.pace.seconds_left(rows),
            new_size_bytes=atlas.regions.geometry.size_bytes,
            obstacle=self.obstacle,
        )

    def start(self, plan: Plan, force: bool) -> None:
        switch.start(self._array, plan, force)
        old, new = plan.old.geometry, plan.new.geometry
        message = f"reshaping {old.level} on {old.disks} members into {new.level} on {new.disks}"
        if plan.moves_rows:
            self._array.events.emit("info", "reshape-started", message)
        else:
            self._announce_end()

    def run(self, progress: Callable[[int, int], None] | None) -> None:
        self.pace.restart()
        for done, rows in self.pace.attend(self.step):
            if progress:
                progress(done, rows)

    def step(self) -> tuple[int, int] | None:
        """Move the mark, and return (old rows done, old rows). None if there is no reshape."""
        array, roster = self._array, self._roster
        with array.turn, array.guard.careful():
            atlas, self.obstacle = roster.atlas, None
            if atlas.reshape is None:
                return None
            self.pace.start_step(self._rows_done(atlas)[0])
            moved_bytes = self._move_mark() if atlas.reshape.mark_bytes < atlas.size_bytes else 0
            done, rows = self._rows_done(roster.atlas)
            self.pace.end_step(done, self.pace.seconds_for(moved_bytes))
            if done == rows:
                switch.finish(array)
                self._sources, self._arenas = [Arena(), Arena()], [Arena(), Arena()]
                self.pace.restart()
                self._announce_end()
            return done, rows

    def _announce_end(self) -> None:
        message = f"finished reshaping; the volume has {self._roster.atlas.size_bytes} bytes"
        self._array.events.emit("info", "reshape-finished", message)

    def _rows_done(self, atlas: Atlas) -> tuple[int, int]:
        old = atlas.areas[-1]
        return old.live_rows.start - old.first_row, old.geometry.rows

    def _members_now(self) -> object:
        return [(member.uuid, member.state) for member in self._roster.members]

    def _move_mark(self) -> int:
        """Returns how many bytes of each member were moved."""
        array, roster = self._array, self._roster
        with array.writer.pipeline.paused(), roster.rows.hold(ALL_ROWS):
            with array.guard.held():
                array.journal.begin()  # so the labels have the mark that `safe_end` goes by
            atlas = roster.atlas
            target = Area(atlas.regions, 0, (0, atlas.size_bytes), atlas.spared_slot)
            transaction = Transaction(roster, target)
            mark = self._copy(atlas, transaction)
            array.journal.placer.finish_early(transaction)
            with array.guard.held():
                array.journal.commit(transaction, may_postpone=True)
                reshape = atlas.reshape and replace(atlas.reshape, mark_bytes=mark)
                with roster.moving():
                    roster.atlas = Atlas(atlas.regions, reshape, atlas.spared_slot)
                array.journal.require_checkpoint()
                array.journal.checkpoint()
        return len(transaction.new_rows) * target.geometry.segment_bytes

    def _copy(self, atlas: Atlas, transaction: Transaction) -> int:
        """Write a step's worth of new rows. Returns where the mark may then go."""
        session, old = self._array.session, atlas.areas[-1]
        chunks, mark = self._plan_step(atlas, transaction.area.geometry.row_bytes)
        if mark == old.start_bytes:
            self._give_way(
                "there is no room left to move rows into; copy the volume to a new array"
            )
        requests = session.requests
        with closing(self._read_each(chunks)) as loaded:
            for start, view, lost in loaded:
                self._write_chunk(old, start, view, lost, transaction)
                if session.requests != requests:  # commits wait while a step lasts
                    return start + len(view)
        return mark

    def _plan_step(self, atlas: Atlas, row_bytes: int) -> tuple[list[Range], int]:
        """The chunks of the volume to move, and where the mark may go after them all."""
        old, size, chunks = atlas.areas[-1], atlas.size_bytes, list[Range]()
        share = -(-size // row_bytes // _LEAST_STEPS)
        chunk_rows = max(1, min(rows_per_step(self._roster), share))
        most = 1 if self.pace.rate_bytes else min(_CHUNKS_PER_STEP, share // chunk_rows)
        mark, limit = old.start_bytes, safe_end(atlas)
        for _ in range(max(1, most)):
            row = self._array.facts.written.find(True, self._old_row(old, mark), old.end_row)
            if row == old.end_row:
                return chunks, size
            mark = max(mark, old.volume_offset(row) // row_bytes * row_bytes)
            if mark < limit:
                chunks.append((mark, min(limit - mark, chunk_rows * row_bytes)))
                mark = sum(chunks[-1])
            if mark >= limit:
                break
        return chunks, mark

    def _read_each(self, chunks: list[Range]) -> Generator[_Chunk, None, None]:
        """The disks read the next chunk while the caller encodes this one."""

        def read(number: int) -> _Chunk:
            (start, length), arena = chunks[number], self._sources[number % 2]
            arena.reset(length)
            view = arena.take(length)
            lost = self._array.reader.read_stored(start, view)
            return start, view, Ranges(lost).within(start, length)

        ahead: Future[_Chunk] | None = None
        try:
            for number in range(len(chunks)):
                chunk, ahead = ahead.result() if ahead else read(number), None
                if number + 1 < len(chunks):
                    ahead = self._roster.dispatcher.start(partial(read, number + 1))
                yield chunk
        finally:
            wait([ahead] if ahead else [])  # it relies on the caller's hold on the rows

    def _write_chunk(
        self, old: Area, start: int, view: memoryview, lost: list[Range], transaction: Transaction
    ) -> None:
        array, end = self._array, start + len(view)
        if lost and any(member.state is State.AWAY for member in self._roster.members):
            self._give_way(
                "the reshape has met lost data that an absent member could bring back; "
                "put that member back, or replace or fail its slot"
            )
        for offset, length in lost:
            view[offset - start : offset - start + length] = array.repairer.filler(length)
        runs = array.facts.written.runs(self._old_row(old, start), self._old_row(old, end - 1) + 1)
        edges = [
            (max(start, old.volume_offset(a)), min(end, old.volume_offset(b))) for a, b in runs
        ]
        writes = [(low, view[low - start : high - start], 0) for low, high in edges]
        rows = plain.sort_into_rows(transaction.area, writes)
        array.committer.stream(transaction.area, rows, self._arenas, transaction)

    def _old_row(self, old: Area, offset: int) -> int:
        return old.first_row + offset // old.geometry.row_bytes

    def _give_way(self, obstacle: str) -> None:
        self.obstacle, self._members_then = obstacle, self._members_now()
        self._array.events.emit("warning", "reshape-paused", obstacle)
        raise Error(obstacle)
