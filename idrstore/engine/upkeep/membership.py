"""Members joining and leaving, at the operator's word or because they came back."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace as changed

from idrstore.disks.disk import Disk, suppress_host_errors
from idrstore.engine.array import Array
from idrstore.engine.journal.facts import write_facts
from idrstore.engine.members.assembly import diverged, held_before, is_named_for
from idrstore.engine.members.member import Member, reason_of
from idrstore.engine.members.survey import Surveyed, refuse_unless_blank, survey
from idrstore.errors import Error, UsageError
from idrstore.ondisk.label import MAX_ENTRIES, Entry, Feature, Label, MemberLabel, State

_GRACE_SECONDS = 1.0


def fail(array: Array, slot: int) -> None:
    """While a member is being copied, this means the copy, unless it is the member that hangs."""
    _check_slot(array, slot)
    roster = array.roster
    held = roster.by_slot[slot]
    member = max(
        reversed(held), key=lambda m: m.disk.stalled_seconds >= _GRACE_SECONDS, default=None
    )
    with _dismissing(array, member), array.guard.held():
        if member is None:
            for absent in roster.members:
                if absent.slot == slot and not absent.live:
                    absent.state = State.FAILED
            roster.unpublished = True
        elif member.live:
            _check_can_do_without(array, member)
            if array.journal.unsaved:  # so that it has missed nothing, should it be wanted back
                with suppress_host_errors():
                    array.journal.checkpoint()
            roster.drop(member, State.FAILED, "failed by the operator")
        array.journal.settle()


def _check_can_do_without(array: Array, member: Member) -> None:
    if array.roster.redundancy([member]) < 0:
        raise Error(
            f"slot {member.slot} cannot be failed: the array has no redundancy left; "
            "replace the members that are gone first"
        )


@contextmanager
def _dismissing(array: Array, member: Member | None) -> Iterator[None]:
    """Whoever has the guard may be waiting for this very member, so it gets only a moment more."""
    if member is None or not array.options.threads:
        yield
        return
    array.guard.check_running()
    _check_can_do_without(array, member)

    def give_up() -> None:
        if array.roster.redundancy([member]) >= 0:
            member.dismissed = True
            member.disk.give_up("failed by the operator")

    timer = threading.Timer(_GRACE_SECONDS, give_up)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def replace(array: Array, slot: int, location: str | None, force: bool) -> None:
    """Give a slot a new member, or take its old one back. The rebuild is left to do."""
    _check_slot(array, slot)
    roster = array.roster
    check_members(array)  # a file deleted a moment ago is to be rebuilt, not copied
    with array.guard.held():
        if any(member.state is State.REBUILDING for member in roster.by_slot[slot]):
            if location is None:
                return
            raise Error(
                f"slot {slot} already has a new member; finish it with `idrstore rebuild`, or "
                f"give it up with `idrstore fail`, which keeps any member that it is a copy of"
            )
        if len(roster.members) >= MAX_ENTRIES and roster.by_slot[slot]:
            raise Error("too many members are being replaced at once; let some finish first")
        disk = array.enclosure.provide(slot, array.roster.label.member_bytes, location, force)
        try:
            check_size(disk, roster.label.member_bytes)
            (surveyed,) = survey([disk], array.roster.dispatcher)
            refuse_live_member(array, surveyed)
            member = _returning(array, surveyed, (State.AWAY, State.FAILED))
            returned = member is not None and member.slot == slot
            if member is None or not returned:
                if not force:
                    refuse_unless_blank(surveyed)
                member = Member(Entry(array.options.rng.randbytes(16), slot, State.REBUILDING, 0))
            leaving = [m for m in roster.members if m.slot == slot and not m.live]
            _join(array, member, disk, leaving, returned)
        except BaseException:
            if not any(member.live and member.disk is disk for member in roster.members):
                array.enclosure.abandon(disk)
            raise
        _retire(array, [m for m in leaving if m.uuid != member.uuid and m.name != disk.name])
        if any(m.name is None for m in leaving):
            _retire_unreachable(array, slot)


def readmit(array: Array) -> None:
    """Take back every member that was away and is here again."""
    roster = array.roster
    away = [member for member in roster.members if member.state is State.AWAY]
    if not away:
        return

    def if_away(surveyed: Surveyed) -> Surveyed | None:
        return surveyed if any(_is_on(member, surveyed) for member in away) else None

    # Looking can wait on a dead node, so it is done without the lock.
    found = array.donors.look(if_away)
    try:
        with array.guard.held():
            for surveyed in found:
                if member := _returning(array, surveyed, (State.AWAY,)):
                    old = [m for m in roster.members if _is_on(m, surveyed)]
                    _join(array, member, surveyed.disk, old, returned=True)
    finally:
        for surveyed in found:
            if not any(member.disk is surveyed.disk for member in roster.live):
                surveyed.disk.close()


def promote(array: Array, member: Member) -> bool:
    """Make a rebuilt member the slot's only one. False if it turns out not to be ready."""
    roster = array.roster
    array.journal.checkpoint()
    if not member.live or member.rebuilt_rows < roster.atlas.rows:
        return False
    leaving = [m for m in roster.members if m.slot == member.slot and m is not member]
    member.state, member.since_epoch = State.ACTIVE, 0
    roster.set_members([m for m in roster.members if m not in leaving])
    for old in leaving:
        old.detach(State.FAILED, "replaced")
    roster.publish(roster.label)
    _retire(array, leaving)
    return member.live


def check_members(array: Array) -> None:
    """Drop members that are known to be gone, though no request has failed on them yet."""
    failures = array.roster.dispatcher.run(lambda m: m.disk.check(), array.roster.live, inline=True)
    if failures:
        with array.guard.held():
            for member, error in failures.items():
                array.roster.drop_for(member, error)
            array.journal.settle()


def refuse_live_member(array: Array, surveyed: Surveyed) -> None:
    """A second URI for a member looks just like a copy of it, until the labels move on."""
    found, roster = surveyed.candidate.found, array.roster
    if isinstance(found, MemberLabel) and any(m.uuid == found.member_uuid for m in roster.live):
        array.journal.checkpoint()
        roster.publish(roster.label)
        if survey([surveyed.disk], array.roster.dispatcher)[0].candidate.found != found:
            raise Error(f"{surveyed.disk.name} is already a member of this array; choose another")


def _returning(array: Array, surveyed: Surveyed, states: tuple[State, ...]) -> Member | None:
    """The member that a disk can resume being, if it is one that left in one of `states`."""
    found, roster = surveyed.candidate.found, array.roster
    if not isinstance(found, MemberLabel) or found.label.array_uuid != roster.label.array_uuid:
        return None
    old = next((m for m in roster.members if _is_on(m, surveyed)), None)
    if old is None or old.state not in states or diverged(roster.label, found):
        return None
    busy = any(m.state is State.REBUILDING for m in roster.by_slot[old.slot])
    if busy or surveyed.disk.size_bytes < array.roster.label.member_bytes:
        return None
    if found.label.regions == roster.regions:  # not just the salt, which can be reused
        uuid, since = found.member_uuid, held_before(roster.label, found)
    else:  # a reshape has disowned its table of versions, and a new UUID disowns its tag pages too
        uuid, since = _next_uuid(found.member_uuid), 0
    roster.generation = max(roster.generation, found.label.generation)
    return Member(
        changed(old.entry(), uuid=uuid, state=State.REBUILDING, rebuilt_rows=0, since_epoch=since)
    )


def _is_on(member: Member, surveyed: Surveyed) -> bool:
    found = surveyed.candidate.found
    if not isinstance(found, MemberLabel):
        return False
    # A change of UUID that was cut off has reached only the disk, or only the others.
    own = found.member_uuid
    return member.uuid in (own, _next_uuid(own)) or own == _next_uuid(member.uuid)


def _next_uuid(uuid: bytes) -> bytes:
    return hashlib.sha256(uuid).digest()[:16]


def _join(array: Array, member: Member, disk: Disk, leaving: list[Member], returned: bool) -> None:
    roster = array.roster
    array.journal.checkpoint()
    interruptions = roster.interruptions
    (roster.attach_again if returned else roster.attach)(member, disk)
    try:
        claim_space(disk, roster.label)
        write_facts(member, array.facts.changes(roster.generation, everything=True))
        member.sync()
    except OSError as error:
        roster.interruptions = interruptions  # such a disk is tried again every few seconds
        raise Error(f"cannot write to {disk.name}: {reason_of(error)}; use another disk") from error
    before = roster.members
    roster.set_members([m for m in before if m not in leaving] + [member])
    try:
        array.take_lease(force=True)
        array.enclosure.enroll(disk, member.slot)
    except BaseException:
        roster.set_members(before)  # records must name members as the labels do
        raise
    array.unused.pop(disk.name, None)
    roster.publish(roster.label)
    kind, verb = ("member-returned", "is back in") if returned else ("member-added", "has joined")
    array.events.emit("info", kind, f"{disk.name} {verb} slot {member.slot}", member.slot)


def check_size(disk: Disk, needed_bytes: int) -> None:
    if disk.size_bytes < needed_bytes:
        raise Error(
            f"{disk.name} has {disk.size_bytes} bytes and a member needs {needed_bytes}; "
            "choose a larger one"
        )


def claim_space(disk: Disk, label: Label) -> None:
    """Claim from the host what must never be found full, or all of a preallocated member."""
    regions = label.regions
    if Feature.PREALLOCATED in label.features:
        disk.reserve(0, label.member_bytes)
    elif regions.version == 1:
        disk.reserve(regions.journal_offset_bytes, regions.journal_bytes)
    else:
        for span in regions.metadata_spans:
            disk.reserve(*span)


def _retire(array: Array, members: list[Member]) -> None:
    for member in members:
        if member.name:
            array.enclosure.retire(member.name)


def _retire_unreachable(array: Array, slot: int) -> None:
    """Stop looking for a replaced member whose label could not be read: a dead node delays opens.

    That is safe only once every member is accounted for, since no label says which disk it was.
    """
    if all(member.name for member in array.roster.members):
        for name in sorted(array.unreachable & array.unused.keys()):
            if "://" in name or is_named_for(name, slot):
                array.enclosure.retire(name)
                del array.unused[name]


def _check_slot(array: Array, slot: int) -> None:
    if not 0 <= slot < array.roster.geometry.disks:
        raise UsageError(
            f"there is no slot {slot}; this array has 0 to {array.roster.geometry.disks - 1}"
        )
