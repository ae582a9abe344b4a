"""Who is in the array: which member holds each strip, who has left, and the labels that say so.

A label is published in two rounds, each durable on every live member before the next:

    1. generation g      the new member table, and everything else as it was
    2. generation g + 1  all of the new state, and `settled = g`

A crash therefore leaves members at most one round apart, and any of their labels is a true
account. Once round 2 exists anywhere, a member below g can only be an old copy.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from idrstore.disks.counted import Counters, Way, new_counters
from idrstore.disks.disk import HOST_ERRORS, LARGE_DISK_BYTES, Disk, DiskGoneError, Request
from idrstore.engine.members.dispatch import Dispatcher
from idrstore.engine.members.guard import Guard
from idrstore.engine.members.member import Member, reason_of
from idrstore.engine.members.rowlocks import RowLocks
from idrstore.engine.members.survey import read_candidate
from idrstore.engine.members.tagcache import TagCache
from idrstore.engine.options import Options
from idrstore.engine.report.events import EventLog
from idrstore.errors import Error
from idrstore.layout.geometry import Geometry
from idrstore.layout.stripes import RowLayout, rotation
from idrstore.ondisk import label as labels
from idrstore.ondisk.atlas import Atlas
from idrstore.ondisk.cells import PAGE_BYTES
from idrstore.ondisk.label import Entry, Label, State
from idrstore.ondisk.regions import Regions

Job = Callable[[Member], object]


class Roster:
    """Changed only under the guard. Anyone may look, and may `attempt` jobs on the members."""

    def __init__(
        self,
        label: Label,
        options: Options,
        events: EventLog,
        dispatcher: Dispatcher,
        counters: list[Counters],
    ) -> None:
        self.label = label
        """The last one published."""
        self.generation = label.generation
        self.options = options
        self.events = events
        self.dispatcher = dispatcher
        self.guard = Guard(events)
        self.rows = RowLocks(self.guard)
        self.counters = counters
        self.cached_above = False
        """A file system on the volume has a cache of its own."""
        self.may_force = False
        self.may_have_missed_writes = False
        """The array had failed with an unclean journal, so some of it may be on no survivor."""
        self.on_round: Callable[[int], None] = lambda generation: None
        self.departures = 0
        """How many members have been dropped."""
        self._unclean = not label.journal.clean
        self.interruptions = label.interruptions + self._unclean
        """For the next label. A tag cache must not write before the labels have its count."""
        self.unpublished = False
        """A member has left and the labels do not say so yet: nothing may be acknowledged."""
        self.newly_absent = False
        """A member was absent at the start, and the labels need say so only before a write."""
        self.spared_rows = label.spared_rows
        self._next_spared_rows: int | None = None
        self.moves = 0
        """Odd while strips move between members; a reader without a lock compares it."""
        self.atlas = Atlas(label.regions, label.reshape, label.spared_slot)
        self.set_members([Member(entry) for entry in label.entries])

    @property
    def regions(self) -> Regions:
        """Those of the journal and the maps. During a reshape, the new ones."""
        return self.atlas.regions

    @property
    def geometry(self) -> Geometry:
        return self.atlas.regions.geometry

    @property
    def spared_slot(self) -> int | None:
        return self.atlas.spared_slot

    @property
    def way_to_read(self) -> Way:
        """For streams. The host could not cache large members, and they would push all else out."""
        return "stream" if self.label.member_bytes >= LARGE_DISK_BYTES else "cached"

    @property
    def way_to_write(self) -> Way:
        """For streams. Under a file system's cache, nobody would ask the host's for them."""
        return "stream" if self.cached_above else self.way_to_read

    @property
    def tags_are_crowded(self) -> bool:
        return any(cache.crowded for member in self.live for cache in member.caches.values())

    @property
    def tags_are_damaged(self) -> bool:
        return any(m.tags_of(area).needs_mending for m in self.live for area in self.atlas.areas)

    def holder(self, slot: int, row: int) -> Member | None:
        """The member from which to read a strip."""
        for member in self.by_slot[slot]:
            if row < member.rebuilt_rows:
                return member
        return None

    def layout_of(self, row: int) -> RowLayout:
        return self.atlas.area_of(row).layout_of(row, self.spared_rows)

    def redundancy(
        self,
        without: Collection[Member] = (),
        spared_rows: int | None = None,
        with_slots: Collection[int] = (),
    ) -> int:
        """How many more members could go, whichever they were: now, or at `spared_rows`."""
        line = self.spared_rows if spared_rows is None else spared_rows
        active = {m.slot for m in self.live if m.state is State.ACTIVE and m not in without}
        atlas, layouts = self.atlas, []
        gone = frozenset(range(atlas.regions.geometry.disks)) - active.union(with_slots)
        for area in atlas.areas:
            if line < area.end_row:
                layouts.append(redundancy_of(area.geometry, None, gone))
            if line > area.first_row:
                layouts.append(redundancy_of(area.geometry, atlas.spared_slot, gone))
        return min(layouts)

    def redundancy_in(self, geometry: Geometry) -> int:
        """What another geometry would have, with the slots that are empty now."""
        gone = frozenset(slot for slot, held in enumerate(self.by_slot) if not held)
        return redundancy_of(geometry, self.spared_slot if self.spared_rows else None, gone)

    @contextmanager
    def moving(self) -> Iterator[None]:
        """Around a change of the atlas, so that a reader who overlaps it starts again."""
        self.moves += 1
        try:
            yield
        finally:
            self.moves += 1

    def forget_moved_tags(self) -> None:
        """Call once the labels have the reshape's mark: new rows may then take the tags' place."""
        for member in self.live:
            self._limit_tags(member)

    @contextmanager
    def moving_to(self, spared_rows: int) -> Iterator[None]:
        """While the layout changes, let go of no member that the new one will need."""
        before, self._next_spared_rows = self._next_spared_rows, spared_rows
        try:
            yield
        finally:
            self._next_spared_rows = before

    def set_spared_slot(self, slot: int | None) -> None:
        self.atlas = Atlas(self.atlas.regions, self.atlas.reshape, slot)

    def set_members(self, members: list[Member], atlas: Atlas | None = None) -> None:
        """The journal names members by index, so it must be empty if their order changes."""
        atlas = atlas or self.atlas
        for index, member in enumerate(members):
            member.index = index
        self.members = members
        self.live = sorted((m for m in members if m.live), key=lambda m: (m.slot, m.state))
        slots = range(atlas.regions.geometry.disks)
        self.counters += [new_counters() for _ in slots[len(self.counters) :]]
        self.by_slot = [tuple(m for m in self.live if m.slot == slot) for slot in slots]
        self.atlas = atlas
        self.complete = all(held and held[0].state is State.ACTIVE for held in self.by_slot)
        """Every slot has an active member."""

    def attach(self, member: Member, disk: Disk, counters: Counters | None = None) -> None:
        while counters is None and len(self.counters) <= member.slot:
            self.counters.append(new_counters())
        member.attach(disk, counters or self.counters[member.slot], self.options.threads)
        for area in self.atlas.areas:
            member.caches[area.regions.rows_salt] = self.new_cache(member, area.regions)
        self._limit_tags(member)

    def attach_again(self, member: Member, disk: Disk) -> None:
        """For a member that was away. The labels must be published before its rows are written."""
        self.interruptions += 1
        self.attach(member, disk)

    def _limit_tags(self, member: Member) -> None:
        area = self.atlas.areas[-1]
        cache = member.tags_of(area)
        cache.first_page = (area.live_rows.start - area.first_row) // cache.rows_per_page

    def new_cache(self, member: Member, regions: Regions) -> TagCache:
        pages = max(4, self.options.tag_cache_bytes // PAGE_BYTES // self.geometry.disks)
        was_cut_off = self._unclean or member.state is not State.ACTIVE  # as one that returns was
        return member.new_cache(regions, pages, was_cut_off, self.interruptions)

    def count_lease_io(self, disk: Disk, is_write: bool, size_bytes: int) -> None:
        for member in self.live:
            if member.disk is disk:
                member.io.counters["label"].add(is_write, 1, size_bytes)

    def attempt(self, job: Job, members: Collection[Member], inline: bool = False) -> None:
        """Run a job on each live member. One on which it fails gets a `fault`, for `drop_faulty`.

        An error of the host is nobody's fault: it is raised, once every job has ended.
        """
        chosen = [m for m in members if m.live and not m.fault]
        for error in self.dispatcher.run(partial(self._attempt, job), chosen, inline).values():
            raise error

    def queue(self, job: Job, offsets: Mapping[Member, int]) -> list[Future[None]]:
        """As `attempt`, through each member's queue. `finish` waits for the outcome."""
        return [
            member.queue.submit(offset_bytes, partial(self._attempt, job, member))
            for member, offset_bytes in offsets.items()
        ]

    def write_durably(self, label: bool, writes: Mapping[Member, list[Request]]) -> None:
        """As `attempt`, for records or labels, which go to all the members at once."""
        if not all(member.disk.cached for member in writes):
            self.attempt(lambda member: member.start_durable_write(label, writes[member])(), writes)
            return
        ends: dict[Member, Callable[[], None]] = {}

        def start(member: Member) -> None:
            ends[member] = member.start_durable_write(label, writes[member])

        try:
            self.attempt(start, writes, inline=True)
        finally:
            self.attempt(lambda member: ends[member](), ends, inline=True)

    def each(
        self, job: Job, members: Collection[Member] | None = None, inline: bool = False
    ) -> None:
        """As `attempt`, and drop the members on which it fails."""
        try:
            self.attempt(job, self.live if members is None else members, inline)
        finally:
            self.drop_faulty()

    @property
    def has_faults(self) -> bool:
        return any(member.fault for member in self.live)

    def drop_faulty(self) -> None:
        for member in self.live:
            if member.fault:
                self.drop(member, *member.fault)

    def drop_for(self, member: Member, error: OSError) -> None:
        if error.errno in HOST_ERRORS:
            raise error
        gone = isinstance(error, DiskGoneError)
        self.drop(member, State.AWAY if gone else State.FAILED, reason_of(error))

    def drop(self, member: Member, state: State, reason: str) -> None:
        """Stop using a member. If the array cannot do without it, stop the array instead.

        The labels then still list it, so the array starts again when the member is back.
        """
        if not member.live:
            return
        self.guard.check_running()
        if member.dismissed:
            state, reason = State.FAILED, "failed by the operator"
        left = min(self.redundancy([member]), self.redundancy([member], self._next_spared_rows))
        if left < 0 and not self.options.salvage:
            member.note = reason
            self.guard.halt(
                f"slot {member.slot} failed ({reason}) with no redundancy left; bring it back and "
                "open the array again, or use `idrstore export --salvage`",
                may_resume=True,
            )
        member.detach(state, reason)
        self.set_members(self.members)
        self.departures += 1
        self.unpublished = self.options.writable
        kind = "member-failed" if state is State.FAILED else "member-missing"
        message = f"slot {member.slot} was dropped: {reason}"
        self.events.emit("error", kind, message, member.slot)

    def publish_departures(self) -> None:
        """Record who has left. A rebuild's progress waits for a checkpoint, which syncs it."""
        self.drop_faulty()
        if self.unpublished:
            self.publish(self.label, synced=False)

    def publish(self, label: Label, synced: bool = True) -> None:
        """Make `label`, with the present member table, the truth on every live member."""
        self.unpublished, self.newly_absent = True, False
        while self.unpublished:
            self.unpublished = False
            try:
                self._write_round(self.label, self.label.settled, synced, upcoming=label)
                if not self.unpublished:
                    self._write_round(label, self.generation, synced)
            except OSError:
                self.unpublished = True
                raise

    def note_generation(self, generation: int) -> None:
        self.generation = max(self.generation, generation)

    def _entries(self, label: Label, synced: bool) -> tuple[Entry, ...]:
        """The member table for a label, whose regions may be those from before a reshape."""
        stored = {entry.uuid: entry.rebuilt_rows for entry in self.label.entries}
        entries = []
        for member in self.members:
            rows = member.rebuilt_rows if synced else stored.get(member.uuid, 0)
            rows = label.rows if member.state is State.ACTIVE else min(rows, label.rows)
            if member.slot < label.regions.geometry.disks:
                entries.append(replace(member.entry(), rebuilt_rows=rows))
        return tuple(entries)

    def _write_round(
        self, label: Label, settled: int, synced: bool, upcoming: Label | None = None
    ) -> None:
        self.generation += 1
        self.on_round(self.generation)
        for member in self.live:
            member.last_seen = self.generation
        entries = self._entries(label, synced)
        label = replace(label, interruptions=self.interruptions)
        # From here the label may be on some member, so it is what later rounds must build on.
        self.label = replace(label, generation=self.generation, settled=settled, entries=entries)
        own = {m: self.label for m in self.live if m.slot < label.regions.geometry.disks}
        if upcoming and upcoming.regions.geometry.disks > label.regions.geometry.disks:
            # A slot that a reshape adds must hold this generation too, in a label that cannot win.
            entries = self._entries(upcoming, synced)
            lowest = replace(upcoming, generation=self.generation, settled=0, entries=entries)
            own = dict.fromkeys(self.live, lowest) | own
        pages: dict[Member, bytes] = {}
        for one in {id(one): one for one in own.values()}.values():
            members = [member for member in own if own[member] is one]
            pages |= zip(members, labels.encode(one, [m.uuid for m in members]), strict=True)

        def choose_side(member: Member) -> None:
            member.sync()  # what an earlier process wrote may be only in the host's cache
            member.label_side = read_candidate(member.io).side_to_overwrite(settled)

        def write(member: Member) -> None:
            side = member.label_side or 0
            offsets = own[member].places(member.disk.size_bytes)[side]
            member.start_durable_write(True, [(offset, pages[member]) for offset in offsets])()
            member.label_side = 1 - side

        self.each(choose_side, [member for member in own if member.label_side is None])
        self.each(write, own)

    def _attempt(self, job: Job, member: Member) -> None:
        if not member.live or member.fault:
            return
        if self.options.writable:
            self.guard.check_writer()
        try:
            job(member)
        except OSError as error:
            if error.errno is None or error.errno in HOST_ERRORS or isinstance(error, Error):
                raise
            member.fault = member.blame(error)


def finish(futures: Collection[Future[Any]]) -> None:
    """Wait for all of them, and then raise the first error."""
    wait(futures)
    for future in futures:
        future.result()


@lru_cache(maxsize=256)
def redundancy_of(geometry: Geometry, spared_slot: int | None, gone: frozenset[int]) -> int:
    return geometry.parity - max(
        len(gone.intersection(stripe.slots))
        for layout in rotation(geometry, spared_slot)
        for stripe in layout.stripes
    )
