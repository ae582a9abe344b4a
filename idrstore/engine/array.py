"""An open array: its parts, put together. Each is handed the few others that it needs.

members/   who is in the array, and each one's disk and tags
journal/   transactions, the flush log, checkpoints, and the facts that they keep
read/      verified reads, and repairs
write/     from the buffer to transactions
upkeep/    long work and changes of members, which use all of the above
"""

import threading
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from idrcodecs import stripe_code
from idrstore.disks.counted import Counters
from idrstore.disks.disk import LARGE_DISK_BYTES, Enclosure, Hardware
from idrstore.engine.buffer import WriteBuffer
from idrstore.engine.journal.facts import Facts
from idrstore.engine.journal.journal import Journal
from idrstore.engine.members.dispatch import Dispatcher
from idrstore.engine.members.roster import Roster
from idrstore.engine.options import Options
from idrstore.engine.read.donors import Donors
from idrstore.engine.read.reader import Reader
from idrstore.engine.read.repair import Repairer
from idrstore.engine.report.events import EventLog
from idrstore.engine.report.tally import Tally
from idrstore.engine.write.commit import Committer
from idrstore.engine.write.discard import Discarder
from idrstore.engine.write.writer import Writer
from idrstore.ondisk.atlas import Atlas
from idrstore.ondisk.label import Label

if TYPE_CHECKING:
    from idrstore.engine.members.lease import Lease


@dataclass
class Session:
    """What outlasts an outage, after which the array is opened again under the same volume."""

    enclosure: Enclosure
    options: Options
    dispatcher: Dispatcher
    events: EventLog
    tally: Tally = field(default_factory=Tally)
    counters: list[Counters] = field(default_factory=list)
    buffer: WriteBuffer | None = None
    cached_above: bool = False
    """A file system on the volume has a cache of its own."""
    requests: int = 0
    """Counts the volume's reads and writes, so that background work can give way."""

    @staticmethod
    def start(enclosure: Enclosure, options: Options) -> "Session":
        log = enclosure.events_path if options.writable else None
        events = EventLog(enclosure.name, log, options.on_event)
        return Session(enclosure, options, Dispatcher(options.threads), events)

    def end(self) -> None:
        self.dispatcher.close()
        self.enclosure.close()


class Array:
    def __init__(self, session: Session, label: Label) -> None:
        self.session = session
        self.enclosure, self.options = session.enclosure, session.options
        self.events, self.tally = session.events, session.tally
        if session.buffer is None:
            large = label.member_bytes >= LARGE_DISK_BYTES
            session.buffer = WriteBuffer(self.options.buffer_bytes * (4 if large else 1))
        self.buffer = buffer = session.buffer
        self.roster = roster = Roster(
            label, self.options, self.events, session.dispatcher, session.counters
        )
        roster.cached_above = session.cached_above
        self.guard = roster.guard
        self.facts = facts = Facts(roster)
        self.journal = journal = Journal(roster, facts, self.tally)
        self.donors = Donors(self.enclosure, roster)
        self.repairer = Repairer(roster, facts, journal, self.donors, self.tally)
        self.reader = Reader(roster, facts, self.repairer, buffer)
        self.committer = Committer(roster, facts, journal, self.repairer, buffer.limit_bytes // 8)
        self.writer = Writer(roster, facts, journal, self.committer, buffer)
        self.discarder = Discarder(roster, facts, journal, self.reader, self.writer)
        self.turn = threading.RLock()
        """Held for each step of long work, so that one never changes the rows under another."""
        self.unused: dict[str, str] = {}
        """Why each disk in the enclosure that is not a member is not, by name."""
        self.unreachable: set[str] = set()
        self.could_be_forced = False
        """It has too few members, and would start with stale ones that are at hand."""
        self._lease: Lease | None = None
        self.events.hardware_in = self._hardware_in

    def _hardware_in(self, slot: int, kind: str) -> Hardware | None:
        """A slot has two members during a copy, and an event must not name the wrong drive."""
        members = [member for member in self.roster.members if member.slot == slot]
        if kind in ("member-failed", "member-missing"):
            members = [member for member in members if not member.live]
        elif kind == "member-stalled":
            members.sort(key=lambda member: member.disk.stalled_seconds if member.live else 0)
        if not members:
            return None
        return self.enclosure.hardware_of(members[-1].uuid, members[-1].name)

    def prepare_codes(self, atlas: Atlas | None = None) -> None:
        """Load the algebra now, so that no request has to wait for it."""
        for area in (atlas or self.roster.atlas).areas:
            area.codec.prepare()
            _ = stripe_code(area.geometry.data_strips, area.geometry.parity).matrix

    def take_lease(self, force: bool = False) -> None:
        """Keep other writers off members that cannot be locked."""
        roster = self.roster
        if self._lease or all(member.disk.lockable for member in roster.live):
            return
        from idrstore.engine.members.lease import Lease  # only remote members pay for it

        lease = Lease(
            lambda: [m.disk for m in roster.live],
            roster.label.array_uuid,
            self.guard.stop,
            roster.count_lease_io,
        )
        lease.acquire(force)
        self._lease, self.guard.check_lease = lease, lease.check

    def drop_lease(self) -> None:
        lease, self._lease = self._lease, None
        if lease:
            lease.release()

    def close(self) -> None:
        """Leave the array clean if it was written, and release it whatever happens."""
        roster, guard = self.roster, self.guard
        with ExitStack() as stack:
            stack.callback(self.session.end)
            for lock in (self.turn, self.writer.pipeline.paused(), guard.lock):
                stack.enter_context(lock)
            stack.callback(self.release)
            try:
                tidy = self.journal.is_settled and roster.label.journal.clean
                running = self.options.writable and not (guard.closed or guard.failure)
                if running and (roster.tags_are_damaged or not tidy):
                    with guard.held():
                        self.journal.checkpoint(clean=True)
            finally:
                guard.closed = True

    def release(self) -> None:
        """Let go of the members without writing to the array."""
        self.drop_lease()
        self.donors.release()
        for member in self.roster.live:
            member.disk.close()
