"""The flush log: a flush that only notes the new bytes, and leaves their stripes for later.

Writes are numbered as they enter the buffer. A flush returns once each is either at or below a
durable *floor*, and so committed, or in the log. An entry goes to at least p + 1 members, so the
log has the array's redundancy. Recovery writes again, in order, all that is above the floor.

Each member's log is a ring. An entry's place is reused once a later entry, or a label, holds a
floor above it.
"""

import threading
import time
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from idrstore.disks.disk import Buffer, Request
from idrstore.engine.arena import allocate
from idrstore.engine.journal.facts import Facts
from idrstore.engine.journal.records import Unreadable, mend_unused, read_region
from idrstore.engine.members.member import Member
from idrstore.engine.members.roster import Roster
from idrstore.ondisk import journal, log
from idrstore.ondisk.label import LogState, State

Write = tuple[int, memoryview, int]
"""(volume offset, bytes, number)."""

MOST_LOGGED_BYTES = 256 << 10
"""Of the writes in one entry."""


class _Ring:
    def __init__(self) -> None:
        self.entries: deque[tuple[int, int, int]] = deque()
        """(start, end, the last write in it), oldest first."""
        self.buffer = memoryview(b"")

    def place_for(self, length_bytes: int, size_bytes: int, floor: int) -> int | None:
        entries = self.entries
        while entries and entries[0][2] <= floor:
            entries.popleft()
        if not entries:
            return 0 if length_bytes <= size_bytes else None
        tail, head = entries[0][0], entries[-1][1]
        if head > tail and head + length_bytes > size_bytes:
            head = 0
        return head if head + length_bytes <= (size_bytes if head > tail else tail) else None


class FlushLog:
    """Appending needs `lock`, and not the guard, so it does not wait for a checkpoint."""

    def __init__(self, roster: Roster, facts: Facts) -> None:
        self._roster, self._facts = roster, facts
        self.lock = threading.RLock()
        self._nonce = 0
        """That of the labels, if this process chose it. Otherwise nothing may be appended."""
        self._rings: WeakKeyDictionary[Member, _Ring] = WeakKeyDictionary()
        self._serial = 0
        self._floor = roster.label.log.floor
        """The highest that is durable."""
        self.committed = self._floor
        """The writes up to this are in the stripes or the journal."""
        self.logged = self._floor
        """Those up to this are at or below a durable floor, or in the log."""
        self.highest = self._floor
        """No entry, not even a torn one, holds a later write."""
        self.seconds = float("inf")
        """How long the last entry took."""
        self.wants_commit = False
        """Some member's log is half full, or a commit would spare later entries some copies."""
        self._new_row = -1

    @property
    def is_open(self) -> bool:
        return self._nonce != 0

    @property
    def holds_writes(self) -> bool:
        return self.highest > self.committed

    @property
    def would_replay(self) -> bool:
        """Whether a crash now could put logged writes on top of later ones."""
        return self.highest > self._floor

    def next_state(self, floor: int, clean: bool) -> LogState:
        """What a checkpoint puts in the labels. The writes up to `floor` are durable by then."""
        roster, nonce = self._roster, self._roster.label.log.nonce
        if clean or not (self._nonce or self.highest > floor):
            wanted = roster.options.log_flushes and roster.regions.log_bytes and not clean
            nonce = roster.options.rng.getrandbits(31) + 1 if wanted else 0
        return LogState(nonce, floor) if roster.regions.log_bytes else LogState()

    def follow(self, state: LogState) -> None:
        """Call once the labels hold what `next_state` gave."""
        if not (self._nonce or self.highest > state.floor):
            self._nonce = state.nonce
        self._floor = max(self._floor, state.floor)

    def append(self, writes: Sequence[Write], floor: int, through: int) -> bool:
        """False if there is no room, or a member failed: the writes must then be committed."""
        roster, geometry, size = self._roster, self._roster.geometry, self._roster.regions.log_bytes
        shape = log.shape_of(geometry, len(writes), sum([len(write[1]) for write in writes]))
        length, places = shape.total_bytes, {}
        members = self._holders(writes, floor)
        for member in members:
            ring = self._rings.get(member) or self._rings.setdefault(member, _Ring())
            if (place := ring.place_for(length, size, self._floor)) is None:
                return False
            places[member] = place
        listed = [(number, offset, len(data)) for offset, data, number in writes]
        requests: dict[Member, list[Request]] = {}
        self._serial, self.highest = self._serial + 1, max(self.highest, through)
        for member, place in places.items():
            ring = self._rings[member]
            if len(ring.buffer) < length:
                ring.buffer = allocate(length)
            entry = ring.buffer[:length]
            tags = journal.fill_payload(geometry, shape, entry, [write[1] for write in writes])
            header = log.Header(place, floor, max(floor, self.logged), through, listed, tags)
            owner = log.owner_of(member.uuid, self._nonce)
            journal.seal_headers(shape, entry, owner, self._serial, log.pack(header))
            ring.entries.append((place, place + length, max(through, floor + 1)))
            self.wants_commit |= 2 * ((place - ring.entries[0][0]) % size + length) > size
            requests[member] = [(roster.regions.log_offset_bytes + place, entry)]
        started = time.perf_counter()
        with roster.guard.careful():
            roster.write_durably(False, requests)
        self.seconds = time.perf_counter() - started
        if not all(member.live and not member.fault for member in members):
            return False
        self.logged, self._floor = through, max(self._floor, floor)
        return True

    def mend(self) -> int:
        """Rewrite the unreadable cells of logs that hold nothing. Needs the guard too."""
        roster, mended = self._roster, []
        regions = roster.regions
        span = regions.log_offset_bytes, regions.log_bytes
        if regions.log_bytes and not self.would_replay:
            roster.each(lambda member: mended.append(mend_unused(member, regions.geometry, *span)))
        return sum(mended)

    def _holders(self, writes: Sequence[Write], floor: int) -> Collection[Member]:
        """Who gets an entry: the members that hold its strips, and others to make p + 1.

        A salvage relies on each member knowing of all that awaits its strips, and on every member
        knowing that a row is no longer all zeros.
        """
        roster, by_slot = self._roster, self._roster.by_slot
        everyone = [member for member in roster.live if member.state is State.ACTIVE]
        supersedes = floor > self.logged and self.would_replay
        fixed = roster.geometry.sparing == "none" and not roster.atlas.reshape
        if supersedes or not (writes and roster.complete and fixed):
            return everyone
        slots: dict[int, None] = {}
        for offset, data, _ in writes:
            for area, start, length in roster.atlas.split(offset, len(data)):
                for row, strip, _, _ in area.pieces(start, length):
                    if row not in self._facts.written:
                        self.wants_commit |= row == self._new_row  # as a journal that grows does
                        self._new_row = row
                        return everyone
                    slots[area.layout_of(row, 0).data_slots[strip]] = None
        slot, copies = next(iter(slots)), roster.geometry.parity + 1
        while len(slots) < copies:
            slots[slot := (slot + 1) % roster.geometry.disks] = None
        chosen = [member for slot in slots for member in by_slot[slot][:1] if member in everyone]
        return chosen if len(chosen) == len(slots) else everyone


@dataclass
class Logged:
    """What the surviving members' logs hold."""

    floor: int
    through: int
    highest: int
    writes: list[Write] = field(default_factory=list)
    has_gap: bool = False
    blind: list[Member] = field(default_factory=list)
    """Members on which a later entry could lie unread."""
    last_copies: int = 0
    """On how many members the last entry is whole."""


@dataclass(frozen=True)
class _Entry:
    header: log.Header
    end_bytes: int
    payload: Buffer | None


def read_log(roster: Roster) -> Logged:
    state = roster.label.log
    found = Logged(state.floor, state.floor, state.floor)
    if not state.nonce or roster.label.journal.clean:
        return found
    logs: dict[Member, tuple[dict[int, _Entry], Unreadable]] = {}
    roster.each(lambda member: logs.update({member: _read_entries(roster, member)}))
    copies: dict[int, list[_Entry]] = {}
    for member in roster.live:
        for serial, entry in logs[member][0].items():
            copies.setdefault(serial, []).append(entry)
            found.floor = found.through = max(found.floor, entry.header.floor)
            found.highest = max(found.highest, entry.header.through)
    for serial in sorted(copies):
        whole = [entry for entry in copies[serial] if entry.payload is not None]
        if whole and whole[0].header.through > found.through:
            header, payload = whole[0].header, memoryview(whole[0].payload or b"")
            found.has_gap |= header.after > found.through
            for number, offset, length in header.writes:
                if number > found.through:
                    found.writes.append((offset, payload[:length], number))
                payload = payload[length:]
            found.through, found.last_copies = header.through, len(whole)
    found.has_gap |= any(own[0].header.after > found.through for own in copies.values())
    found.blind = [member for member in roster.live if _is_blind(*logs[member], found.through)]
    return found


def _read_entries(roster: Roster, member: Member) -> tuple[dict[int, _Entry], Unreadable]:
    regions, geometry = roster.regions, roster.geometry
    view, unreadable = read_region(member, geometry, regions.log_offset_bytes, regions.log_bytes)
    owner, entries = log.owner_of(member.uuid, roster.label.log.nonce), {}
    for serial, (header, shape) in log.find_headers(
        geometry, view, owner, roster.atlas.size_bytes
    ).items():
        end = header.offset_bytes + shape.total_bytes
        entry = memoryview(bytearray(view[header.offset_bytes : end]))
        wrong = journal.repair_payload(geometry, shape, entry, header.tags)
        payload = None if wrong else bytes(entry[shape.payload_start : shape.payload_end])
        entries[serial] = _Entry(header, end, payload)
    return entries, unreadable


def _is_blind(entries: dict[int, _Entry], unreadable: Unreadable, through: int) -> bool:
    last = entries[max(entries)] if entries else None
    torn = last and last.header.through > through
    if last and torn and unreadable.could_spoil_record(last.header.offset_bytes, last.end_bytes):
        return True
    return any(map(unreadable.could_hide_record, (0, last.end_bytes if last else 0)))
