"""Committing transactions, and checkpoints.

    commit       1. write strips that had no contents in place, and sync them
                 2. append each member's new sectors to its own journal, durably
                 3. write in place
    checkpoint   write tags and facts, sync, and publish a label with a new, empty epoch

Transactions on different rows overlap in steps 1 and 3. Three invariants close the write hole:

  * Step 3 starts only when every live participant holds its record, so a transaction that one of
    them lacks has changed nothing, and recovery may drop it.
  * Step 2 is serial, and none follows a failed one in the same epoch. So only the last
    transaction can be incomplete, and a later record proves that all before it committed.
  * A member that fails a write is in the labels as gone before the next step begins.

A fourth lets a stale member be trusted in the zones that have not changed since it left: before a
write to a zone is acknowledged, every member that is left knows that the zone has changed.
"""

import threading
import time
from dataclasses import replace

from idrstore.disks.disk import Request
from idrstore.engine.journal.facts import Facts, write_facts
from idrstore.engine.journal.log import FlushLog
from idrstore.engine.journal.placing import Placer
from idrstore.engine.journal.records import read_records
from idrstore.engine.journal.transaction import Transaction
from idrstore.engine.members.member import Member
from idrstore.engine.members.roster import Roster
from idrstore.engine.report.tally import Tally
from idrstore.ondisk import journal as records
from idrstore.ondisk.journal import FIRST_WRITE, Extent, Header, Shape
from idrstore.ondisk.label import Feature, JournalState, Label, ScrubState, State
from idrstore.ondisk.ranges import Ranges

_Records = dict[Member, tuple[Shape, memoryview]]


class Journal:
    """`commit` takes the guard when it needs it. All else needs it held."""

    def __init__(self, roster: Roster, facts: Facts, tally: Tally) -> None:
        self._roster = roster
        self._facts = facts
        self._tally = tally
        self.placer = Placer(roster, facts)
        self.log = FlushLog(roster, facts)
        self._sequence = 0
        self._heads: dict[Member, int] = {}
        self._due = False
        """Something is unfinished that only a checkpoint settles. No transaction may precede it."""
        self._departures = 0
        self._witnessed_from = roster.label.journal.epoch + 1
        """The epoch from which a zone's change is known to be news of every absent member."""
        self._applying = 0
        self._applied = threading.Condition(threading.Lock())
        self.postponed = Ranges()
        """Rows that were first written and synced, and count as written only in memory."""
        self.scrub_state = roster.label.scrub
        self.unsaved = False
        """There is something that a checkpoint would save."""
        self.record_seconds = float("inf")
        """How long the last transaction's records took."""

    @property
    def is_settled(self) -> bool:
        """Whether `settle` has nothing to do. This and `is_open` need no guard."""
        roster = self._roster
        departed = self._departures != roster.departures and not roster.label.journal.clean
        return not (self._due or departed or roster.unpublished or roster.has_faults)

    @property
    def is_open(self) -> bool:
        """Whether `begin` has nothing to do."""
        return self.is_settled and not self._roster.label.journal.clean

    @property
    def has_room(self) -> bool:
        """Whether a small transaction would need no checkpoint first."""
        used = max(list(self._heads.values()), default=0)
        return self._roster.regions.journal_bytes - used > 2 * self._roster.geometry.segment_bytes

    def begin(self) -> None:
        """Get ready to write: open an epoch, so that an absent member or a copy shows as stale."""
        if self._roster.label.journal.clean:
            self.checkpoint()
        self.settle()
        self.unsaved = True

    def settle(self) -> None:
        """Finish whatever the host interrupted, and record who has left, or raise."""
        while not self.is_settled:
            self._roster.publish_departures()
            if not self.is_settled:
                self.checkpoint()

    def set_lost(self, lost: Ranges) -> None:
        """No transaction comes before the new list is stored."""
        self._due = True
        self._facts.set_lost(lost)

    def make_loss_final(self) -> None:
        """Call before a part of a lost sector is overwritten: its filler would go unrecognised."""
        if self._facts.loss_is_revocable:
            self._due, self._facts.loss_is_revocable = True, False

    def mark_unwritten(self, first_row: int, end_row: int) -> None:
        if self._roster.label.journal.clean:
            self.checkpoint()  # or a member that alone got the new map could be away, yet current
        # A checkpoint must come before these rows are written again: a first write bypasses the
        # journal, and a replay would put older records on top of it.
        self._due = True
        self._facts.mark_unwritten(first_row, end_row)
        self.postponed = self.postponed.minus([(first_row, end_row - first_row)])

    def postpone(self, rows: Ranges) -> None:
        """Count rows as written whose strips and tags are durable. A checkpoint records that."""
        step = self._roster.regions.rows_per_zone
        for first, count in rows.items:
            self._facts.mark_written(first, first + count)
            self._facts.mark_changed([*range(first, first + count, step), first + count - 1])
        self.postponed, self.unsaved = self.postponed.plus(rows.items), True

    def require_checkpoint(self) -> None:
        self._due = True

    def set_scrub(self, state: ScrubState) -> None:
        self.scrub_state, self.unsaved = state, True

    def commit(self, transaction: Transaction, may_postpone: bool = False) -> None:
        """On return the transaction is durable. If this raises, it may or may not be.

        With `may_postpone`, first writes alone get no record, which would cost a stream two seeks
        on every member. They are then durable after the next checkpoint.
        """
        roster, guard = self._roster, self._roster.guard
        with guard.careful():
            if any(share.unsent.extents or share.sent for share in transaction.shares.values()):
                with guard.held():
                    self.begin()
                self.placer.finish_early(transaction)
            built: _Records = {}
            if not may_postpone:
                self._build(transaction, built)
            with guard.held():
                self.begin()
                for member, share in transaction.shares.items():
                    if share.sent and member.live and member.setback is not share.setback:
                        raise member.setback or OSError()
                if may_postpone:
                    self.postpone(Ranges((row, 1) for row in transaction.new_rows))
                    return
                extents = self._record(transaction, built)
                moves = transaction.spared_rows is not None
                roster.moves += moves
                self.note(extents, transaction.spared_rows)
                with self._applied:
                    self._applying += 1
            try:
                if not self.placer.apply(transaction):
                    self._due = True
            except OSError as error:  # not even its tags are in memory, so it must be replayed
                if error.errno is None:
                    raise
                guard.halt(f"a committed write could not be carried out ({error})", may_resume=True)
            finally:
                roster.moves += moves
                with self._applied:
                    self._applying -= 1
                    self._applied.notify_all()
            if roster.has_faults or self._departures != roster.departures:
                with guard.held():
                    self.settle()

    def note(self, extents: list[Extent], spared_rows: int | None) -> None:
        """Change the facts as a committed transaction implies."""
        roster, facts = self._roster, self._facts
        facts.mark_changed([extent[0] for extent in extents])
        for row in {extent[0] for extent in extents if extent[2] & FIRST_WRITE}:
            facts.mark_written(row, row + 1)
        if spared_rows is not None and spared_rows != roster.spared_rows:
            low, high = sorted((roster.spared_rows, spared_rows))
            facts.mark_changed([*range(low, high, roster.regions.rows_per_zone), high - 1])
            roster.spared_rows = spared_rows

    def checkpoint(self, clean: bool = False) -> None:
        """Put everything in its place, and empty the journal. `clean` promises no more writes."""
        with self._applied:
            self._roster.guard.wait(self._applied, lambda: not self._applying)
        try:
            self._checkpoint(clean)
        except OSError:
            self._due = self._roster.unpublished = True
            raise

    def recall_dropped_writes(self) -> None:
        """Serve from the journal what the host may have thrown away, until a checkpoint."""
        if doubtful := [member for member in self._roster.live if member.doubtful]:
            self._due = True
            self._roster.each(self._redo, doubtful)

    def resume(self, sequence: int) -> None:
        """Take over an epoch in which recovery found `sequence` committed transactions."""
        self._sequence = sequence
        self._due = self._roster.options.writable

    def _checkpoint(self, clean: bool) -> None:
        roster, facts, floor = self._roster, self._facts, self.log.committed
        roster.drop_faulty()
        # An absence takes rounds of its own, so that whoever writes without a member gets ahead
        # of any generation that the member can have seen: that is how divergence shows.
        departures = roster.unpublished or roster.newly_absent
        if departures or roster.label.generation != roster.label.settled + 1:
            # Pages are versioned by generation, so this also keeps each attempt's pages apart.
            roster.publish(roster.label, synced=False)
        self._store(roster.generation)
        label = self._next_label(clean and not self.log.holds_writes, floor)
        self._sequence = 0
        self._heads.clear()
        roster.publish(label)
        self.log.follow(label.log)
        facts.forget_moved_rows()
        roster.forget_moved_tags()
        if self._departures != roster.departures:
            self._departures, self._witnessed_from = roster.departures, label.journal.epoch
        self.postponed, self._due, self.unsaved = Ranges(), False, False
        self._tally.checkpoints += 1

    def _store(self, version: int) -> None:
        """Whatever vouches for sectors goes out only once they, their tags and zones are synced."""
        roster, facts = self._roster, self._facts
        zones, *maps = facts.changes(version)
        versions: dict[Member, list[dict[int, bytes]]] = {}

        def sync(member: Member) -> None:
            member.sync()
            if member.doubtful and member.setback:  # the log's thread was told in our stead
                raise member.setback

        def store_sectors(member: Member) -> None:
            with member.writing:
                if member.doubtful:
                    self._redo(member)
                member.write_deferred(roster.atlas.area_of)
                for area in roster.atlas.areas:
                    member.write_tags(area, version, facts.written.__contains__)
                write_facts(member, [zones])
                sync(member)
                caches = [member.tags_of(area) for area in roster.atlas.areas]
                versions[member] = [cache.disk.seal_versions(version) for cache in caches]

        def store_maps(member: Member) -> None:
            caches = [member.tags_of(area) for area in roster.atlas.areas]
            with member.writing:
                if any(versions[member]) or any(pages for _, pages in maps):
                    for cache, sealed in zip(caches, versions[member], strict=True):
                        cache.disk.write_versions(sealed)
                    write_facts(member, maps)
                    sync(member)
                self._tally.repaired_metadata(sum(cache.mark_stored() for cache in caches))

        roster.each(store_sectors)
        if maps[0][1] and roster.unpublished:  # rows must not count as written on one that failed
            roster.publish(roster.label, synced=False)
        roster.each(store_maps)
        self._tally.repaired_metadata(facts.mark_stored())

    def _next_label(self, clean: bool, floor: int) -> Label:
        roster, facts, old = self._roster, self._facts, self._roster.label
        features = old.features & ~Feature.REVOCABLE_LOSS | Feature.WITNESSED
        return replace(
            old,
            regions=roster.regions,
            reshape=roster.atlas.reshape,
            journal=JournalState(old.journal.epoch + 1, roster.options.rng.getrandbits(32), clean),
            log=self.log.next_state(floor, clean),
            features=features | Feature.REVOCABLE_LOSS if facts.loss_is_revocable else features,
            lost=facts.lost_pointer,
            scrub=self.scrub_state,
            spared_slot=roster.spared_slot,
            spared_rows=roster.spared_rows,
        )

    def _build(self, transaction: Transaction, built: _Records) -> None:
        """Each participant's record but for its headers, which depend on where it will lie."""
        geometry = self._roster.geometry
        count = sum(len(share.all_extents()) for share in transaction.shares.values())
        for member, share in transaction.shares.items():
            if member not in built:
                shape = transaction.shape_of(share, count)
                record = transaction.arena.take(shape.total_bytes, aligned=True)
                share.tags = records.fill_payload(geometry, shape, record, share.payload)
                built[member] = shape, record

    def _record(self, transaction: Transaction, built: _Records) -> list[Extent]:
        roster, room = self._roster, self._roster.regions.journal_bytes
        while True:
            for member in [m for m in transaction.shares if m not in roster.members]:
                del transaction.shares[member]  # it has been replaced, and has no index
                built.clear()
            extents = self._with_witnesses(transaction)
            self._build(transaction, built)
            fits = all(self._heads.get(m, 0) + len(built[m][1]) <= room for m in built)
            if not self._heads or (fits and not roster.tags_are_crowded):
                break
            self.checkpoint()
        state, packed = roster.label.journal, records.pack_extents(extents)
        number = records.transaction_number(state, self._sequence)
        participants = sum(1 << member.index for member in built)
        line = roster.spared_rows if transaction.spared_rows is None else transaction.spared_rows
        writes: dict[Member, list[Request]] = {}
        for member, (shape, record) in built.items():
            head = self._heads.get(member, 0)
            header = Header(
                head, participants, line, extents, transaction.shares[member].all_tags()
            )
            owner = records.owner_of(member.uuid, state)
            records.fill_headers(shape, record, owner, number, header, packed)
            writes[member] = [(roster.regions.journal_offset_bytes + head, record)]
            self._heads[member] = head + len(record)
        try:
            started = time.perf_counter()
            roster.write_durably(False, writes)
            self.record_seconds = time.perf_counter() - started
            roster.publish_departures()
        except OSError:
            self._due = True
            raise
        self._sequence += 1
        self._tally.transactions += 1
        return extents

    def _with_witnesses(self, transaction: Transaction) -> list[Extent]:
        """Settle who takes part, and return the extents.

        Everyone does if the transaction changes what the others must know, whichever of them
        survive: that a row is written, where the layout's line is, or that an absentee is stale.
        """
        roster, postponed = self._roster, self.postponed
        extents = transaction.extents()
        news = bool(transaction.new_rows) or transaction.spared_rows is not None
        if postponed.items and (rows := {e[0] for e in extents if postponed.within(e[0], 1)}):
            extents = [(r, i, f | FIRST_WRITE * (r in rows), at, n) for r, i, f, at, n in extents]
            news = True
        if not (news or roster.complete):
            news = self._facts.any_unchanged_since([e[0] for e in extents], self._witnessed_from)
        for member in roster.live if news else ():
            transaction.share_of(member)
        return extents

    def _redo(self, member: Member) -> None:
        """Queue again all that a member wrote in this epoch, since its disk may have dropped it."""
        roster = self._roster
        with member.writing:
            found, _ = read_records(member, roster.regions, roster.label.journal)
            member.unapplied = {}
            for sequence in sorted(found):
                if sequence < self._sequence:
                    member.defer(found[sequence].pieces)
            for cache in member.caches.values():
                cache.mark_dropped()
            if member.state is State.REBUILDING:
                member.rebuilt_rows = roster.label.entries[member.index].rebuilt_rows
            member.doubtful = False
