"""Starting an array that has too few current members, with the help of stale ones.

A member that missed no write is as good as current, and is simply taken back. One that may have
missed some is taken back only by force. Its strips in the rows in doubt then lose their tags, so
they count as erased, and what the others cannot supply there is listed as lost.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from idrstore.engine.array import Array
from idrstore.engine.journal.facts import write_facts
from idrstore.engine.journal.recovery import Recovery
from idrstore.engine.members.member import Member
from idrstore.engine.members.survey import Surveyed
from idrstore.engine.read.donors import Donor, as_donor
from idrstore.ondisk.label import State
from idrstore.ondisk.ranges import Range, Ranges
from idrstore.ondisk.tagging import TAG_BYTES

_MOST_ROWS_IN_DETAIL = 1 << 16


@dataclass
class _Stale:
    member: Member
    """As the labels list it."""
    donor: Donor
    doubts: Ranges
    """The written rows that may have changed since it left."""

    @property
    def doubtful_rows(self) -> int:
        return sum(count for _, count in self.doubts.items)


class Rescue:
    """Needs the guard, and the facts as the last checkpoint left them."""

    def __init__(self, array: Array, recovery: Recovery, outdated: list[Surveyed]) -> None:
        self._array, self._roster, self._recovery = array, array.roster, recovery
        self._forced: list[_Stale] = []
        roster = array.roster
        roster.may_have_missed_writes = not roster.label.journal.clean
        listed = {member.uuid: member for member in roster.members}
        donors = [donor for one in outdated if (donor := as_donor(roster, one))]
        self._stale = [
            _Stale(listed[donor.member.uuid], donor, self._doubts_of(donor))
            for donor in donors
            if donor.member.since_epoch
        ]
        self._stale.sort(key=lambda stale: stale.doubtful_rows)
        array.could_be_forced = self._would_start(self._stale)

    def take_back_complete(self) -> bool:
        """Returns whether the array can start now."""
        complete = [stale for stale in self._stale if not stale.doubts.items]
        if self._would_start(complete) or self._array.options.salvage:
            for stale in complete:
                self._take_back(stale)
        return self._would_start([])

    def take_back_doubtful(self) -> None:
        for stale in self._stale if self._would_start(self._stale) else ():
            if not self._would_start([]):
                self._take_back(stale)

    def list_doubts(self) -> None:
        """Call after the replay. A scrub wins back whatever can be decoded after all."""
        doubts = Ranges(run for stale in self._forced for run in stale.doubts.items)
        atlas, lost = self._roster.atlas, list[Range]()
        in_detail = sum(count for _, count in doubts.items) <= _MOST_ROWS_IN_DETAIL
        for area in atlas.areas:
            for first, count in doubts.within(area.first_row, area.geometry.rows):
                if in_detail:
                    lost += (r for row in range(first, first + count) for r in self._lost_in(row))
                else:
                    lost.append(
                        area.clip(area.volume_offset(first), count * area.geometry.row_bytes)
                    )
        if lost:
            self._array.repairer.list_as_lost(lost)

    def _lost_in(self, row: int) -> Iterator[Range]:
        roster, area = self._roster, self._roster.atlas.area_of(row)
        erased = {stale.member.slot for stale in self._forced if stale.doubts.within(row, 1)}
        erased.update(slot for slot in range(roster.geometry.disks) if not roster.holder(slot, row))
        for stripe in roster.layout_of(row).stripes if row in self._array.facts.written else ():
            if len(erased.intersection(stripe.slots)) > len(stripe.parity_slots):
                for strip, slot in enumerate(stripe.data_slots, stripe.first_data):
                    if slot in erased:
                        yield area.clip(area.volume_offset(row, strip), area.geometry.strip_bytes)

    def _doubts_of(self, donor: Donor) -> Ranges:
        facts, rows = self._array.facts, self._roster.atlas.rows
        size, since = self._roster.regions.rows_per_zone, donor.member.since_epoch
        changed = [(row, size) for row in range(0, rows, size) if facts.changed_since(row, since)]
        found = self._recovery.found
        replayed = {extent[0] for one in found for extent in one.header.extents}
        changed += [(row - row % size, size) for row in replayed]
        lines = [self._roster.spared_rows, *(one.header.spared_rows for one in found)]
        changed.append((min(lines), max(lines) - min(lines)))
        written = [
            (first, end - first)
            for start, count in Ranges(changed).within(0, rows)
            for first, end in facts.written.runs(start, start + count)
        ]
        return Ranges(written + [(row, 1) for row in replayed | donor.recent_rows])

    def _would_start(self, with_these: list[_Stale]) -> bool:
        slots = [stale.member.slot for stale in with_these]
        return self._roster.redundancy((), self._recovery.spared_rows, slots) >= 0

    def _take_back(self, stale: _Stale) -> None:
        roster, member = self._roster, stale.member
        if any(other.state is State.ACTIVE for other in roster.by_slot[member.slot]):
            return
        roster.attach_again(member, stale.donor.member.disk)
        member.state, member.note, member.stale = State.ACTIVE, "", False
        member.rebuilt_rows, member.since_epoch = roster.atlas.rows, 0
        roster.set_members(roster.members)
        if not roster.options.writable:
            return
        self._array.take_lease(roster.may_force)
        # Only now is it certain to be needed, so from here on a failure stops the array.
        roster.each(lambda _: self._prepare(stale), [member])
        self._array.journal.require_checkpoint()
        roster.newly_absent = True  # the labels must list it before anything else is written
        if stale.doubts.items:
            self._forced.append(stale)
        what = (
            f"{stale.doubtful_rows} of its rows are in doubt"
            if stale.doubts.items
            else "it missed no write"
        )
        message = f"{member.disk.name} is back in slot {member.slot}; {what}"
        self._array.events.emit("warning", "member-returned", message, member.slot)

    def _prepare(self, stale: _Stale) -> None:
        """Make it safe to list as current."""
        roster, facts, member = self._roster, self._array.facts, stale.member
        unknown = bytes(TAG_BYTES * roster.geometry.segment_sectors)
        with member.writing:
            for area in roster.atlas.areas:
                cache = member.tags_of(area)
                for first, count in stale.doubts.within(area.first_row, area.geometry.rows):
                    for row in range(first, first + count):
                        cache.put(row - area.first_row, 0, unknown)
                        if cache.crowded:
                            member.write_tags(
                                area, roster.generation + 1, facts.written.__contains__
                            )
                            member.sync()
                member.write_tags(area, roster.generation + 1, facts.written.__contains__)
            write_facts(member, facts.changes(roster.generation, everything=True))
            member.sync()
            if stale.donor.recent_rows:  # a replay would give those rows their old tags again
                regions = roster.regions
                member.io.write(
                    "journal", [(regions.journal_offset_bytes, bytes(regions.journal_bytes))]
                )
                member.sync()
