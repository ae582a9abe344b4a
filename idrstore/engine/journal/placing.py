"""Writing a transaction's sectors in their places, each with its tags. None of it needs the guard.

A member on which a write fails is left with a `fault`, for the journal to deal with.
"""

from collections.abc import Sequence
from concurrent.futures import Future

from idrstore.disks.disk import HOST_ERRORS
from idrstore.engine.journal.facts import Facts
from idrstore.engine.journal.transaction import Early, Transaction
from idrstore.engine.members.member import Check, Member
from idrstore.engine.members.roster import Roster, finish
from idrstore.native import loops
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.journal import Extent
from idrstore.ondisk.rows import Span
from idrstore.ondisk.tagging import TAG_BYTES

_QUEUED_BYTES = 1 << 20
"""Less than this is written at once: it would take longer to hand it to the members' queues."""


class Placer:
    def __init__(self, roster: Roster, facts: Facts) -> None:
        self._roster = roster
        self._facts = facts

    def start_early(self, transaction: Transaction, streaming: bool = False) -> list[Future[None]]:
        """Start on the early writes gathered so far. Their buffers are free once that ends."""
        batches = {
            m: share.unsent for m, share in transaction.shares.items() if share.unsent.extents
        }
        for member, early in batches.items():
            transaction.shares[member].unsent = Early()
            transaction.shares[member].sent.append(early)

        def write(member: Member) -> None:
            self.write_early(member, transaction.area, batches[member], streaming)

        return self._roster.queue(write, {m: early.requests[0][0] for m, early in batches.items()})

    def write_early(self, member: Member, area: Area, early: Early, streaming: bool) -> None:
        requests, early.requests = early.requests, []
        size = area.geometry.sector_bytes
        early.tags = loops.tags_of(requests, size)
        if early.erased:
            early.tags = _with_erased(early, area.geometry.segment_sectors)
        way = self._roster.way_to_write if streaming else "cached"
        with member.writing:
            cache, base = member.tags_of(area), area.first_row
            early.over_old_tags = any(cache.may_have_tags(e[0] - base) for e in early.extents)
            pages = self._put_tags(member, area, early.extents, early.tags)
            member.write(area, requests, pages, self._roster.generation, early=True, way=way)
        if streaming and way == "cached":
            member.disk.start_sync()

    def finish_early(self, transaction: Transaction) -> None:
        """Make all the early writes durable."""
        finish(self.start_early(transaction))
        shares = transaction.shares
        spans = {m: _reach(transaction.area, shares[m].sent) for m in shares if shares[m].sent}
        self._roster.attempt(lambda member: member.sync_early(spans[member]), spans)

    def apply(self, transaction: Transaction) -> bool:
        """Write a committed transaction. False if the host refused some, which then waits."""
        roster, area = self._roster, transaction.area
        shares = {member: share for member, share in transaction.shares.items() if share.extents}
        size = sum(share.payload_bytes for share in shares.values())
        extents = sum(len(share.extents) for share in shares.values())
        # Scattered writes are better left for the checkpoint, when more of them can be merged.
        streaming = size > _QUEUED_BYTES and 2 * size > extents * area.geometry.segment_bytes
        way = roster.way_to_write if streaming else "cached"
        refused: list[Member] = []

        def write(member: Member) -> None:
            share = shares[member]
            with member.writing:
                pages = self._put_tags(member, area, share.extents, share.tags)
                try:
                    if not member.unapplied:
                        member.write(area, share.requests, pages, roster.generation, False, way)
                except OSError as error:
                    if error.errno not in HOST_ERRORS:
                        raise
                    refused.append(member)
                if member.unapplied or member in refused:
                    member.defer((row, first, bytes(data)) for row, first, data in share.pieces())
            if streaming and way == "cached":
                member.disk.start_sync()

        if size > _QUEUED_BYTES:
            finish(roster.queue(write, {m: share.requests[0][0] for m, share in shares.items()}))
        else:
            roster.attempt(write, shares, inline=all(member.disk.cached for member in shares))
        return not refused

    def recall(
        self, member: Member, extents: Sequence[Extent], new_tags: bytes, pieces: Sequence[Check]
    ) -> None:
        """Take up a record again, in memory. The next checkpoint writes it."""
        with member.writing:
            if extents:  # any row may prove to be written, so no page counts as unused
                area = self._roster.atlas.area_of(extents[0][0])
                member.put_tags(area, extents, new_tags, lambda row: True)
            member.defer(pieces)

    def _put_tags(
        self, member: Member, area: Area, extents: Sequence[Extent], new: bytes
    ) -> set[int]:
        pages = member.put_tags(area, extents, new, self._facts.written.__contains__)
        member.tags_of(area).disk.pass_versions(pages)
        # That may have read the pages' versions. Were they a successor's, stale data would verify.
        self._roster.guard.check_writer()
        return pages


def _reach(area: Area, writes: Sequence[Early]) -> Span:
    rows = [extent[0] - area.first_row for early in writes for extent in early.extents]
    return area.regions.rows.reach(min(rows), max(rows) + 1)


def _with_erased(early: Early, segment_sectors: int) -> bytes:
    result = bytearray(early.tags)
    for number, extent in enumerate(early.extents):
        for sector, tag in early.erased.get(extent[0], {}).items():
            start = (number * segment_sectors + sector) * TAG_BYTES
            result[start : start + TAG_BYTES] = tag.to_bytes(TAG_BYTES, "little")
    return bytes(result)
