"""Verified reads: gather requests by member, make them together, and check every sector.

This is the quick path. It only says which reads were good; repair.py deals with the others.
"""

from collections.abc import Hashable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import Generic, TypeVar

from idrstore.disks.counted import Way
from idrstore.disks.disk import HOST_ERRORS, Request
from idrstore.engine.journal.transaction import append_request
from idrstore.engine.members.dispatch import Dispatcher
from idrstore.engine.members.member import Check, Member
from idrstore.engine.members.roster import finish
from idrstore.ondisk.atlas import Area

Key = TypeVar("Key", bound=Hashable)

Reads = tuple[list[Request], list[Check]]

_QUEUED_REQUESTS = 4
"""A member that has to seek or stream for more than this does so in its turn."""


class Fetch(Generic[Key]):
    """Each read has a key of the caller's choosing, by which its failure is reported."""

    def __init__(self, dispatcher: Dispatcher, area: Area) -> None:
        self._dispatcher = dispatcher
        self._area = area
        self._reads: dict[Member, Reads] = {}
        self._keys: dict[Member, list[Key]] = {}
        self._skipped: bytearray | None = None

    def sectors(self, key: Key, member: Member, row: int, first: int, view: memoryview) -> None:
        """Fill `view` from a segment, starting at sector `first`."""
        requests, checks = self._reads.get(member) or self._start(member)
        offset = self._area.offset_of(row, first)
        append_request(requests, offset, view, self._area.geometry.segment_bytes)
        checks.append((row, first, view))
        self._keys[member].append(key)

    def data(self, key: Key, member: Member, row: int, offset_bytes: int, view: memoryview) -> None:
        """Fill `view` from a strip's data. One request passes over the segment parity."""
        codec = self._area.codec
        size = codec.sector_bytes
        first, before = offset_bytes // size, codec.parity_start * size - offset_bytes
        if before <= 0:
            self.sectors(key, member, row, first + codec.parity_sectors, view)
        elif before >= len(view) or not codec.parity_sectors:
            self.sectors(key, member, row, first, view)
        else:
            requests, checks = self._reads.get(member) or self._start(member)
            head, tail = view[:before], view[before:]
            self._skipped = self._skipped or bytearray(codec.parity_sectors * size)
            requests.append((self._area.offset_of(row, first), head, self._skipped, tail))
            checks += (row, first, head), (row, codec.parity_start + codec.parity_sectors, tail)
            self._keys[member] += key, key

    def try_run(self) -> bool:
        """True if every read was good and none had to wait."""
        return all(m.try_read(self._area, *reads) == [] for m, reads in self._reads.items())

    def run(self, way: Way = "cached") -> set[Key]:
        """Make the reads. Returns the keys of those that cannot be trusted."""
        failed = read_all(self._dispatcher, self._area, self._reads, way)
        return {self._keys[member][index] for member, own in failed.items() for index in own}

    def _start(self, member: Member) -> Reads:
        self._keys[member] = []
        return self._reads.setdefault(member, ([], []))


def read_all(
    dispatcher: Dispatcher, area: Area, reads: Mapping[Member, Reads], way: Way = "cached"
) -> dict[Member, list[int]]:
    """Which checks fail on each member. What the host has cached is read on this thread."""
    failed: dict[Member, list[int]] = {}
    queued: dict[Member, Future[list[int]]] = {}
    direct = []
    for member, own in reads.items():
        if way == "cached" and (outcome := member.try_read(area, *own)) is not None:
            failed[member] = outcome
        elif len(own[1]) > _QUEUED_REQUESTS:
            queued[member] = member.queue.submit(
                own[0][0][0], partial(read, member, area, own, way)
            )
        else:
            direct.append(member)
    try:
        errors = dispatcher.run(lambda m: failed.update({m: read(m, area, reads[m], way)}), direct)
    finally:
        finish(queued.values())
    for error in errors.values():
        raise error
    return failed | {member: future.result() for member, future in queued.items()}


def read(member: Member, area: Area, reads: Reads, way: Way) -> list[int]:
    """A member that is gone fails every check, and the repair that follows drops it."""
    try:
        return member.read(area, *reads, way)
    except OSError as error:
        if error.errno is None or error.errno in HOST_ERRORS:
            raise
        return list(range(len(reads[1])))
