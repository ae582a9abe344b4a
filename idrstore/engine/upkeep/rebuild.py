"""Restoring redundancy, one bounded step at a time.

What is left to do is never stored as a job: it follows from the members' states and the layout.
So a restart, or another failure at any moment, simply leads to the right next step.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal

from idrstore.engine.arena import Arena
from idrstore.engine.array import Array
from idrstore.engine.journal.transaction import Early
from idrstore.engine.members.member import Member
from idrstore.engine.members.roster import Roster, finish
from idrstore.engine.report.reports import RebuildReport
from idrstore.engine.upkeep import membership, sparing
from idrstore.engine.upkeep.pace import Pace
from idrstore.engine.upkeep.stream import Stream, rows_per_step
from idrstore.engine.upkeep.strips import Piece
from idrstore.errors import Error
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.label import State

Job = tuple[Literal["rebuild", "sparing", "restoring"], int]
"""(kind, slot)."""

_STEPS_PER_CHECKPOINT = 256
_WORDS = {
    "rebuild": "rebuilding slot {}",
    "sparing": "rebuilding slot {} into spare space",
    "restoring": "moving slot {} back from spare space",
}


def next_job(roster: Roster) -> Job | None:
    for member in roster.live:
        if member.state is State.REBUILDING:
            return "rebuild", member.slot
    if (slot := sparing.slot_to_restore(roster)) is not None:
        return "restoring", slot
    if (slot := sparing.slot_to_spare(roster)) is not None:
        return "sparing", slot
    return None


def done_rows(roster: Roster, job: Job) -> int:
    kind, slot = job
    if kind == "rebuild":
        return min((member.rebuilt_rows for member in roster.by_slot[slot]), default=0)
    return roster.spared_rows if kind == "sparing" else roster.atlas.rows - roster.spared_rows


class Rebuilder:
    def __init__(self, array: Array) -> None:
        self._array, self._roster = array, array.roster
        self._job: Job | None = None
        self._steps = 0
        self._stream = Stream(array.roster, audit=False)
        self._arena = Arena()
        self.pace = Pace(array)

    def report(self) -> RebuildReport | None:
        roster, job = self._roster, next_job(self._roster)
        if job is None:
            return None
        done, rows = done_rows(roster, job), roster.atlas.rows
        if job[0] == "sparing" and not (done or roster.options.auto_repair or job == self._job):
            return None  # it could start, but nobody has asked
        left = self.pace.seconds_left(rows) if job == self._job else None
        return RebuildReport(
            kind=job[0], slot=job[1], done_rows=done, total_rows=rows, seconds_left=left
        )

    def run(self, progress: Callable[[int, int], None] | None) -> None:
        roster = self._roster
        targets = [member for member in roster.live if member.state is State.REBUILDING]
        for job in self.pace.attend(self.step):
            if progress:
                progress(done_rows(roster, job), roster.atlas.rows)
        for member in targets:
            if not member.live and member in roster.members:
                raise Error(
                    f"slot {member.slot} failed while it was rebuilt ({member.note}); "
                    "replace it with another disk"
                )

    def step(self) -> Job | None:
        """Do a little of what is most urgent, and say what that was."""
        array, roster = self._array, self._roster
        with array.turn, array.guard.careful():
            with array.guard.held():
                if (job := next_job(roster)) != self._job or job is None:
                    self._start(job)
                    return job
                array.journal.begin()
                if next_job(roster) != job:
                    return job
                kind, slot = job
                target = roster.by_slot[slot][-1] if kind == "rebuild" else None
            self.pace.start_step(done_rows(roster, job))
            if target:
                rows = self._rebuild_step(target)
                if not target.live:  # a member that it was to replace must not pass for it
                    self._job = None
                    return job
            else:
                rows = sparing.step(array, slot, kind == "restoring", self._arena)
            done = done_rows(roster, job)
            self.pace.end_step(done, self.pace.seconds_for(rows * roster.geometry.segment_bytes))
            self._steps += 1
            if done == roster.atlas.rows:
                self._finish(job, target)
            elif self._steps % _STEPS_PER_CHECKPOINT == 0 or roster.tags_are_crowded:
                with array.guard.held():
                    array.journal.checkpoint()
            return job

    def _start(self, job: Job | None) -> None:
        self._job, self._arena = None, Arena()
        self._stream.end()
        if job:
            array, (kind, slot) = self._array, job
            if kind == "sparing":
                array.roster.set_spared_slot(slot)
            # Strips go straight to empty places, so no record of their earlier use may be replayed.
            array.journal.checkpoint()
            self._job = job
            self.pace.restart()
            array.events.emit("info", f"{kind}-started", _WORDS[kind].format(slot), slot)

    def _finish(self, job: Job, target: Member | None) -> None:
        array, (kind, slot) = self._array, job
        with array.writer.paused(), array.guard.held():
            if target:
                if not membership.promote(array, target):
                    return
            else:
                if kind == "restoring":
                    array.roster.set_spared_slot(None)
                array.journal.checkpoint()
        self._job = None
        array.events.emit("info", f"{kind}-finished", f"finished {_WORDS[kind].format(slot)}", slot)

    def _rebuild_step(self, member: Member) -> int:
        array, roster, stream = self._array, self._roster, self._stream
        start, setback = member.rebuilt_rows, member.setback
        span = self._next_span(member, start)
        with stream.step(member, span, partial(self._lacking, member, span)) as load:
            if following := self._next_span(member, span.stop):
                stream.read_ahead(member, following, partial(self._lacking, member, following))
            early = _as_writes(load.area, load.pieces(array.repairer))

            def write(member: Member) -> None:
                array.journal.placer.write_early(member, load.area, early, streaming=True)
                if member.tags_of(load.area).crowded:
                    member.sync()

            if early.requests:
                finish(roster.queue(write, {member: early.requests[0][0]}))
            with array.guard.held():
                array.journal.settle()
                # A full host can throw writes away, and set the member back, at any point above.
                if member.live and (member.rebuilt_rows, member.setback) == (start, setback):
                    member.rebuilt_rows = span.stop
        return len(load.wanted)

    def _next_span(self, member: Member, start: int) -> range:
        """Rows of one area, of which the member lacks about a step's worth."""
        roster, area = self._roster, self._roster.atlas.area_of(start)
        most, per_page = rows_per_step(roster), area.regions.rows.rows_per_page
        row, found = start, 0
        for _ in range(64 * most):
            row = self._next_changed(member, row, area.end_row)
            if row == area.end_row or found >= most:
                break
            found += area.layout_of(row, roster.spared_rows).stripe_on(member.slot) is not None
            row += 1
        if most > 2 * per_page and row < area.end_row:  # so that each tag page is written once
            row = max(start + 1, row - (row - area.first_row) % per_page)
        return range(start, row)

    def _lacking(self, member: Member, span: range) -> dict[int, tuple[int]]:
        rows, row = {}, span.start
        while (row := self._next_changed(member, row, span.stop)) < span.stop:
            if self._roster.layout_of(row).stripe_on(member.slot):
                rows[row] = (member.slot,)
            row += 1
        return rows

    def _next_changed(self, member: Member, row: int, end: int) -> int:
        """The first written row that has changed since the member last held it, or `end`."""
        facts, zone = self._array.facts, self._roster.regions.rows_per_zone
        while (row := facts.written.find(True, row, end)) < end:
            if facts.changed_since(row, member.since_epoch):
                return row
            row = min(end, row - row % zone + zone)
        return end


def _as_writes(area: Area, pieces: list[Piece]) -> Early:
    early, size, sectors = Early(), area.geometry.segment_bytes, area.geometry.segment_sectors
    end_offset = -1
    for _, row, data, erased in pieces:
        if erased:
            early.erased[row] = erased
        early.extents += [(n, 0, 0, 0, sectors) for n in range(row, row + len(data) // size)]
        for first, end in area.runs(row, row + len(data) // size):
            offset, part = area.offset_of(first), data[(first - row) * size : (end - row) * size]
            if offset == end_offset:
                early.requests[-1] = (*early.requests[-1], part)
            else:
                early.requests.append((offset, part))
            end_offset = offset + len(part)
    return early
