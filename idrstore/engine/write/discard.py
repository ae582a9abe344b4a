"""Discards: making a range read as zeros, and giving its whole rows back to the host.

The parts of a row at either end are written with zeros. They are also remembered, so that
neighbouring discards which are each smaller than a row still free it between them.
"""

from idrstore.engine.journal.facts import Facts
from idrstore.engine.journal.journal import Journal
from idrstore.engine.journal.log import MOST_LOGGED_BYTES
from idrstore.engine.members.member import Member
from idrstore.engine.members.roster import Roster
from idrstore.engine.read.reader import Reader
from idrstore.engine.write.writer import Writer
from idrstore.errors import DataLostError
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.label import Feature
from idrstore.ondisk.ranges import Ranges

_MOST_REMEMBERED = 1024


class Discarder:
    def __init__(
        self, roster: Roster, facts: Facts, journal: Journal, reader: Reader, writer: Writer
    ) -> None:
        self._roster, self._facts, self._journal = roster, facts, journal
        self._reader, self._writer = reader, writer
        self._recent = Ranges()
        """Only a hint of where to look: the rest of a row is read before it is given up."""

    def discard(self, offset: int, length: int) -> None:
        buffer, edges = self._writer.buffer, Ranges([(offset, length)])
        with self._journal.log.lock, self._writer.pipeline.paused():
            # A replay of the log would bring back a write that was only dropped from the buffer,
            # and the whole of one of which only the end is still there.
            group_bytes = max(area.regions.group_bytes for area in self._roster.atlas.areas)
            margin = group_bytes + MOST_LOGGED_BYTES
            oldest = buffer.first_number_in(offset - margin, length + 2 * margin)
            if oldest is not None and oldest <= self._journal.log.highest:
                self._writer.commit_all()
            through = buffer.last_number
            for area, start, size in self._roster.atlas.split(offset, length):
                if rows := self._whole_rows(area, start, start + size):
                    self._discard_rows(area, rows, through)
                    span = area.volume_offset(rows[0]), len(rows) * area.geometry.row_bytes
                    edges, self._recent = edges.minus([span]), self._recent.minus([span])
            self._recent = Ranges(self._recent.items[-_MOST_REMEMBERED:] + edges.items)
        for edge in edges.items:
            for at, size, written in list(self._reader.extents(*edge)):
                if written:
                    self._writer.write(at, memoryview(bytes(size)))

    def _whole_rows(self, area: Area, start: int, end: int) -> range:
        size = area.geometry.row_bytes
        first, last = -(-start // size), end // size
        head, tail = (start - start % size, start % size), (end, -end % size)
        head_is_free, tail_is_free = self._is_free(area, *head), self._is_free(area, *tail)
        if first > last:  # both ends are in one row
            head_is_free = tail_is_free = head_is_free and tail_is_free
        first -= head_is_free and head[1] > 0
        last += tail_is_free and tail[1] > 0
        return range(area.first_row + first, area.first_row + last)

    def _is_free(self, area: Area, offset: int, length: int) -> bool:
        """Whether the rest of a row was discarded lately, and has not been written since."""
        if not length:
            return True
        if area.clip(offset, length) != (offset, length):
            return False
        if self._recent.within(offset, length) != [(offset, length)]:
            return False
        try:
            return self._reader.read_through(offset, length) == bytes(length)
        except DataLostError:
            return False

    def _discard_rows(self, area: Area, rows: range, through: int) -> None:
        roster, journal, buffer = self._roster, self._journal, self._writer.buffer
        span = area.volume_offset(rows[0]), len(rows) * area.geometry.row_bytes
        with roster.rows.hold(rows):
            with roster.guard.held():
                first_written = self._facts.written.find(True, rows.start, rows.stop)
                if first_written < rows.stop:
                    journal.mark_unwritten(first_written, rows.stop)
                if lost := self._facts.lost.within(*span):
                    journal.set_lost(self._facts.lost.minus(lost))
                buffer.drop(*span, through)
                self._reader.ahead.forget(*span)
                journal.settle()
            # A stalled first write takes space too.
            taken = first_written < rows.stop or self._writer.stalled
            if taken and Feature.PREALLOCATED not in roster.label.features:
                spans = area.regions.rows.cover(
                    rows.start - area.first_row, rows.stop - area.first_row
                )

                def give_back(member: Member) -> None:
                    for span in spans:
                        member.disk.discard(*span)

                # The space is only a courtesy to the host, so a refusal is ignored.
                roster.dispatcher.run(give_back, roster.live)
