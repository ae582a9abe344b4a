"""The one path by which damage is dealt with, whether a read, write, rebuild or scrub met it.

Decode the stripe (decoding.py), and write back what was bad. What stays unknown is listed as
lost, and is otherwise left alone: the sectors, or a member, may come back, and a scrub then takes
the range off the list.

Only a write to a column that has a lost sector cannot wait for that. The stripe's lost
sectors then become *filler* under fresh parity, once the list that guards them is durable.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext

from idrcodecs import multiply, stripe_code, tags
from idrstore.disks.counted import is_not_about_sectors
from idrstore.disks.disk import HOST_ERRORS, Request, suppress_host_errors
from idrstore.engine.journal.facts import Facts
from idrstore.engine.journal.journal import Journal
from idrstore.engine.journal.transaction import Transaction
from idrstore.engine.members.member import Member
from idrstore.engine.members.roster import Roster
from idrstore.engine.read.decoding import Decoded, Decoder, Wanted
from idrstore.engine.read.donors import Donors
from idrstore.engine.read.peel import Strip
from idrstore.engine.read.shadows import Shadows
from idrstore.engine.report.events import Severity
from idrstore.engine.report.tally import Tally
from idrstore.layout.sectors import data_mask, mask_of, runs_of
from idrstore.layout.stripes import Stripe
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.label import State
from idrstore.ondisk.ranges import Range, Ranges
from idrstore.ondisk.tagging import TAG_BYTES

MOST_FAILED_REPAIRS = 8
"""A member is dropped once this many repairs in a row have not held."""

_BATCH_BYTES = 16 << 20
_MOST_LOSS_EVENTS = 4


class Repairer:
    """The caller holds the rows. The guard is taken here."""

    def __init__(
        self, roster: Roster, facts: Facts, journal: Journal, donors: Donors, tally: Tally
    ) -> None:
        self._roster = roster
        self._facts = facts
        self._journal = journal
        self._donors = donors
        self._tally = tally

    def filler(self, length_bytes: int) -> bytes:
        """What stands in for lost sectors. Unlike zeros, it cannot be taken for true data."""
        return self._roster.label.array_uuid * (length_bytes // 16)

    def whole_rows(self, rows: Sequence[int]) -> list[Wanted]:
        return [
            (row, stripe, range(len(stripe.slots)))
            for row in rows
            for stripe in self._roster.layout_of(row).stripes
        ]

    def repair(
        self, wanted: Sequence[Wanted], for_reading: bool = False, medium: bool = False
    ) -> Iterator[Decoded]:
        """Yield each stripe, mended as far as can be. What is still erased is listed as lost.

        A caller `for_reading` is served on a full host too. `medium` reads past the host's cache.
        """
        roster, geometry = self._roster, self._roster.geometry
        batch = max(1, _BATCH_BYTES // (geometry.segment_bytes * geometry.disks))
        for start in range(0, len(wanted), batch):
            with roster.guard.held():
                self._journal.recall_dropped_writes()
                stripes = self.decode(wanted[start : start + batch], medium)
                for decoded in stripes:
                    self._count(decoded)
                if roster.options.writable:
                    for decoded in stripes:
                        self._write_back(decoded)
                    with suppress_host_errors() if for_reading else nullcontext():
                        self.list_as_lost([r for decoded in stripes for r in decoded.lost])
                    for decoded in () if for_reading or self._facts.loss_is_revocable else stripes:
                        if not decoded.whole:  # it cannot be won back, so protect the rest
                            self.fill_in(decoded)
            yield from stripes

    def decode(self, wanted: Sequence[Wanted], medium: bool = False) -> list[Decoded]:
        """Load and decode, changing nothing on the members. Needs the guard."""
        with self._donors.at_hand() as donors_of:
            decoder = Decoder(self._roster, self._facts, donors_of, medium)
            return [decoder.decode(*want) for want in wanted]

    def list_as_lost(self, ranges: list[Range]) -> None:
        """Needs the guard."""
        lost, size = self._facts.lost, self._roster.geometry.sector_bytes
        found = Ranges(ranges)
        if fresh := found.minus(known for r in found.items for known in lost.within(*r)).items:
            self._journal.set_lost(lost.plus(fresh))
            self._tally.lost_sectors += sum(-(-length // size) for _, length in fresh)
            self._announce("error", "data-lost", fresh, "cannot be recovered")
        self._journal.settle()

    def fill_in(self, decoded: Decoded) -> None:
        """Give up a stripe's lost sectors for good, and make it consistent again."""
        size = decoded.area.geometry.sector_bytes
        for strip in decoded.strips.values():
            for first, count in runs_of(strip.erased):
                strip.data[first * size : (first + count) * size] = self.filler(count * size)
            strip.erased = 0
        segments = [strip.data for strip in decoded.strips.values()]
        reencode(decoded.area, decoded.stripe, segments)
        self.rewrite(decoded.area, decoded.row, decoded.stripe, segments)

    def shade(self, decoded: Decoded, index: int) -> dict[int, int]:
        """Ready a strip with lost sectors for another member. Returns those sectors' tags."""
        now = Shadows(decoded.area, decoded.row, decoded.stripe, self._facts.lost)
        return now.cast(list(decoded.strips.values()), index, decoded.shadows)

    def rewrite(self, area: Area, row: int, stripe: Stripe, segments: list[memoryview]) -> None:
        """Replace a whole stripe, atomically."""
        transaction = Transaction(self._roster, area)
        for slot, segment in zip(stripe.slots, segments, strict=True):
            transaction.replace(slot, row, segment)
        self._journal.commit(transaction)

    def win_back(self, rows: Sequence[int]) -> None:
        """Take off the lost list whatever these rows yield after all."""
        for wanted in self.whole_rows(rows):
            with self._roster.guard.held():
                if not self._facts.loss_is_revocable:
                    return
                (decoded,) = self.decode([wanted], medium=True)  # or nothing would be healed
                self._write_back(decoded)
                if found := Ranges(self._true_sectors(decoded)).items:
                    self._journal.set_lost(self._facts.lost.minus(found))
                    self._announce("info", "data-recovered", found, "can be read again")

    def _true_sectors(self, decoded: Decoded) -> Iterator[Range]:
        """The listed sectors of a stripe that are known, and are not filler."""
        area, size = decoded.area, decoded.area.geometry.sector_bytes
        filler = self.filler(size)
        for index in range(len(decoded.stripe.data_slots)):
            strip, base = decoded.strips[index], decoded.volume_offset(index)
            for offset, length in self._facts.lost.within(
                *area.clip(base, area.geometry.strip_bytes)
            ):
                for at in range((offset - base) // size, (offset - base + length) // size):
                    mask = data_mask(area.codec, at, at + 1)
                    start = (mask.bit_length() - 1) * size
                    if not mask & strip.erased and strip.data[start : start + size] != filler:
                        yield base + at * size, size

    def _announce(self, severity: Severity, kind: str, ranges: list[Range], what: str) -> None:
        for offset, length in ranges[:_MOST_LOSS_EVENTS]:
            message = f"{length} bytes at offset {offset} {what}"
            self._roster.events.emit(severity, kind, message, extent=(offset, length))

    def _count(self, decoded: Decoded) -> None:
        tally = self._tally
        for index, member in decoded.members.items():
            strip = decoded.strips[index]
            if strip.source and strip.source.bad:
                member.count_damage(strip.source)
                member.repaired += (strip.by_segment | strip.by_stripe).bit_count()
                tally.bad_sectors += strip.source.bad.bit_count()
                tally.by_segment += strip.by_segment.bit_count()
                tally.by_stripe += strip.by_stripe.bit_count()

    def _write_back(self, decoded: Decoded) -> None:
        """Rewrite bad sectors. They get the contents they should have had, so need no journal."""
        for index, member in decoded.members.items():
            strip = decoded.strips[index]
            if member.live and (mended := _to_rewrite(decoded, member, strip)):
                with suppress_host_errors():  # the reader has its data, and the repair can wait
                    self._journal.begin()
                    if member.live:
                        self._heal(member, decoded, strip, mended)

    def _heal(self, member: Member, decoded: Decoded, strip: Strip, mended: int) -> None:
        try:
            held = _rewrite_sectors(member, decoded, strip, mended)
            if not held:
                member.io.probe()
        except OSError as error:
            if error.errno is None or error.errno in HOST_ERRORS:
                raise
            state, reason = member.blame(error)
            if state is State.AWAY:
                self._roster.drop(member, state, reason)
                return
        else:
            member.failed_repairs = 0 if held else member.failed_repairs + 1
            if member.failed_repairs < MOST_FAILED_REPAIRS:
                return
            reason = "it keeps failing: repaired sectors go bad again at once"
        # A poor member is better than none: its segment parity goes on covering for it.
        if self._roster.redundancy([member]) >= 0:
            self._roster.drop(member, State.FAILED, reason)


def reencode(area: Area, stripe: Stripe, segments: list[memoryview]) -> None:
    """Compute both parities of a stripe from its data sectors."""
    data_strips = len(stripe.data_slots)
    for segment in segments[:data_strips]:
        area.codec.encode(segment)
    matrix = stripe_code(data_strips, len(stripe.parity_slots)).matrix
    multiply(matrix, segments[:data_strips], segments[data_strips:])


def _to_rewrite(decoded: Decoded, member: Member, strip: Strip) -> int:
    """The bad sectors that are known again, but for those in one block with a lost one."""
    if strip.source is None:
        return 0
    size, block = decoded.area.geometry.sector_bytes, member.disk.block_bytes
    spared, shift = strip.erased, decoded.area.offset_of(decoded.row) % block // size
    if block > size:
        for first, count in runs_of(strip.erased & strip.source.unreadable):
            low, high = (first + shift) * size // block, -(-(first + count + shift) * size // block)
            spared |= mask_of(low * block // size, (high - low) * block // size) >> shift
    return strip.source.bad & ~spared


def _rewrite_sectors(member: Member, decoded: Decoded, strip: Strip, mask: int) -> bool:
    """Write past the host's cache, and return whether the medium then gives the same back."""
    area, row, size = decoded.area, decoded.row, decoded.area.geometry.sector_bytes
    pieces = {at: strip.data[at * size : (at + count) * size] for at, count in runs_of(mask)}
    written: list[Request] = [(area.offset_of(row, at), data) for at, data in pieces.items()]
    copies: list[Request] = [(request[0], bytearray(len(request[1]))) for request in written]
    with member.writing:
        member.io.write("stripe", written, "medium")
        for first, data in pieces.items():
            new = tags(data, size)
            if not (strip.source and strip.source.stored_tags.startswith(new, first * TAG_BYTES)):
                member.tags_of(area).put(row - area.first_row, first, new, unchanged=True)
    try:
        member.io.read("stripe", copies, "medium")
    except OSError as error:
        if is_not_about_sectors(error):
            raise
        return False
    return copies == written
