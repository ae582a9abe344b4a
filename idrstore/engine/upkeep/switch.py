"""The two moments at which a reshape changes the array's regions: its start and its end.

Each is made in memory, and then by one checkpoint. Until that has put the new regions in the
labels nothing else is written, and all that the old labels point to is intact. Growing in place
is a start with nothing to move, and so is also the end.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from idrstore.disks.disk import Disk
from idrstore.engine.array import Array
from idrstore.engine.members.member import Member, reason_of
from idrstore.engine.members.rowlocks import ALL_ROWS
from idrstore.engine.members.survey import refuse_aliases, refuse_unless_blank, survey
from idrstore.engine.members.tagcache import TagCache
from idrstore.engine.upkeep.goal import Plan
from idrstore.engine.upkeep.membership import claim_space, refuse_live_member
from idrstore.errors import Error
from idrstore.ondisk import space
from idrstore.ondisk.atlas import Atlas
from idrstore.ondisk.label import Entry, Feature, MemberLabel, Reshape, State


@contextmanager
def _still(array: Array) -> Iterator[None]:
    with array.turn, array.writer.paused(), array.roster.rows.hold(ALL_ROWS), array.guard.held():
        yield


def start(array: Array, plan: Plan, force: bool) -> None:
    roster = array.roster
    array.prepare_codes(Atlas(plan.new, None, None))
    with _still(array), ExitStack() as undo:
        disks = _provide(array, plan, force, undo)
        array.journal.checkpoint()
        _check_settled(array, plan)
        _make_room(array, plan, disks)
        caches = _new_caches(array, plan)
        _check_settled(array, plan)
        added = [_member_on(array, disk, slot) for slot, disk in disks.items()]
        for member in added:
            array.enclosure.enroll(member.disk, member.slot)
            caches[member] = roster.new_cache(member, plan.new)
        undo.pop_all()
        for member, cache in caches.items():
            member.caches.setdefault(plan.old.rows_salt, roster.new_cache(member, plan.old))
            member.caches[plan.new.rows_salt] = cache
        atlas = Atlas(plan.new, Reshape(plan.old) if plan.moves_rows else None, roster.spared_slot)
        with roster.moving():
            array.facts.move(atlas, plan.old.geometry.rows)
            _switch(array, atlas, [*roster.members, *added])
        try:
            array.take_lease(force=True)
        except BaseException as error:  # or the next checkpoint would start it without a lease
            array.guard.stop(f"the reshape could not start, and nothing has changed: {error}")
            raise
        array.journal.checkpoint()


def finish(array: Array) -> None:
    """Forget the old rows. The labels must already say that all have moved."""
    roster = array.roster
    with _still(array):
        array.journal.begin()
        old = roster.atlas.areas[-1].regions
        with roster.moving():
            _switch(array, Atlas(roster.regions, None, roster.spared_slot), roster.members)
        for member in roster.live:  # a reader may still ask for it, but its memory can go
            member.caches[old.rows_salt] = roster.new_cache(member, old)
        array.journal.checkpoint()
        roster.publish(roster.label)  # after format 1, one side's inner labels are still to come
        if Feature.PREALLOCATED not in roster.label.features:
            roster.dispatcher.run(lambda member: _give_back(array, member), roster.live)


def _switch(array: Array, atlas: Atlas, members: list[Member]) -> None:
    roster, journal = array.roster, array.journal
    journal.require_checkpoint()
    for member in members:
        whole = member.state is State.ACTIVE
        member.rebuilt_rows = atlas.rows if whole else min(member.rebuilt_rows, atlas.rows)
    roster.spared_rows = atlas.rows if roster.spared_rows else 0
    roster.set_members(members, atlas)
    journal.set_scrub(replace(journal.scrub_state, done_chunks=0))


def _check_settled(array: Array, plan: Plan) -> None:
    roster = array.roster
    rebuilding = any(member.state is State.REBUILDING for member in roster.live)
    changed = roster.regions != plan.old or roster.atlas.reshape
    if changed or rebuilding or roster.spared_rows not in (0, roster.atlas.rows):
        raise Error(
            "the array has changed meanwhile, or is not fully rebuilt; see `idrstore status`"
        )
    if roster.redundancy_in(plan.new.geometry) < 0:
        raise Error("too many members are gone for that shape; replace them first")


def _provide(array: Array, plan: Plan, force: bool, undo: ExitStack) -> dict[int, Disk]:
    """The new slots' disks. One that an interrupted start had labelled counts as blank."""
    disks, size = {}, max(plan.new.member_bytes, plan.old.member_bytes)
    for slot, location in enumerate(plan.additions, plan.old.geometry.disks):
        disk = disks[slot] = array.enclosure.provide(slot, size, location, force)
        undo.callback(array.enclosure.abandon, disk)
        (surveyed,) = survey([disk], array.roster.dispatcher)
        refuse_live_member(array, surveyed)
        found = surveyed.candidate.found
        ours = (
            isinstance(found, MemberLabel)
            and found.label.array_uuid == array.roster.label.array_uuid
        )
        if not (force or (ours and isinstance(found, MemberLabel) and not found.label.settled)):
            refuse_unless_blank(surveyed)
    if sum(location is not None for location in plan.additions) > 1:
        refuse_aliases(list(disks.values()))
    return disks


def _make_room(array: Array, plan: Plan, disks: dict[int, Disk]) -> None:
    roster, size = array.roster, max(plan.new.member_bytes, plan.old.member_bytes)
    label = replace(roster.label, regions=plan.new)

    def enlarge(disk: Disk) -> None:
        disk.extend(size)
        if disk.size_bytes < size:
            raise Error(f"{disk.name} has {disk.size_bytes} bytes and needs {size}; replace it")
        claim_space(disk, label)
        disk.sync()

    for disk, error in roster.dispatcher.run(enlarge, list(disks.values())).items():
        raise Error(f"cannot prepare {disk.name}: {reason_of(error)}") from error
    try:
        roster.each(lambda member: enlarge(member.disk), inline=True)
    finally:
        with suppress(OSError):
            roster.publish(roster.label)  # the ends of the disks have moved, and with them labels


def _new_caches(array: Array, plan: Plan) -> dict[Member, TagCache]:
    roster, caches = array.roster, {}

    def make(member: Member) -> None:
        cache = caches[member] = roster.new_cache(member, plan.new)
        if not plan.moves_rows:
            cache.disk.adopt_versions(member.caches[plan.old.rows_salt].disk)

    roster.each(make)
    return caches


def _member_on(array: Array, disk: Disk, slot: int) -> Member:
    member = Member(Entry(array.options.rng.randbytes(16), slot, State.ACTIVE, 0))
    array.roster.attach(member, disk)
    array.unused.pop(disk.name, None)
    return member


def _give_back(array: Array, member: Member) -> None:
    for span in space.unused_spans(array.roster.regions, member.disk.size_bytes):
        member.disk.discard(*span)
