"""Loading a stripe and decoding it, from every disk that has anything to give. Nothing is written.

In order, and only as far as needed: the wanted segments and their own parity; the rest of the
stripe; shadows; other disks that are known to hold a strip; and disks that only may.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from idrcodecs import stripe_code, tags
from idrstore.disks.disk import HOST_ERRORS
from idrstore.engine.journal.facts import Facts
from idrstore.engine.members.member import Member, Segment
from idrstore.engine.members.roster import Roster
from idrstore.engine.read.donors import Donor
from idrstore.engine.read.peel import Strip, disputes_tags, mend_segment, peel
from idrstore.engine.read.shadows import Shadows
from idrstore.layout.sectors import data_ranges
from idrstore.layout.stripes import Stripe
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.ranges import Range, Ranges
from idrstore.ondisk.tagging import mismatches

Wanted = tuple[int, Stripe, Collection[int]]
"""(row, stripe, the strips of it that are needed)."""


@dataclass
class Decoded:
    """The strips of a stripe that were loaded: the wanted ones, or all unless it is whole."""

    area: Area
    row: int
    stripe: Stripe
    shadows: Shadows
    strips: dict[int, Strip] = field(default_factory=dict)
    members: dict[int, Member] = field(default_factory=dict)

    @property
    def whole(self) -> bool:
        return not any(strip.erased for strip in self.strips.values())

    @property
    def lost(self) -> list[Range]:
        ranges = [
            self.area.clip(self.volume_offset(index) + at, size)
            for index, strip in sorted(self.strips.items())
            if index < len(self.stripe.data_slots)
            for at, size in data_ranges(self.area.codec, strip.erased)
        ]
        return [part for part in ranges if part[1]]

    def volume_offset(self, index: int) -> int:
        return self.area.volume_offset(self.row, self.stripe.first_data + index)


class Decoder:
    """Needs the guard, and the rows."""

    def __init__(
        self, roster: Roster, facts: Facts, donors_of: Callable[[int], list[Donor]], medium: bool
    ) -> None:
        self._roster, self._facts, self._donors_of, self._medium = roster, facts, donors_of, medium

    def decode(self, row: int, stripe: Stripe, wanted: Collection[int]) -> Decoded:
        area, facts = self._roster.atlas.area_of(row), self._facts
        listed = facts.lost if facts.loss_is_revocable else Ranges()
        decoded = Decoded(area, row, stripe, Shadows(area, row, stripe, listed))
        self._load(decoded, wanted)
        for strip in decoded.strips.values():
            if strip.erased:
                mend_segment(decoded.area.codec, strip)
        if not decoded.whole:
            self._load(decoded, [i for i in range(len(stripe.slots)) if i not in decoded.strips])
            decoded.strips = dict(sorted(decoded.strips.items()))
            _peel(decoded, list(decoded.strips.values()))
        if not decoded.whole and decoded.shadows.found:
            decoded.shadows.recover(list(decoded.strips.values()))
            _peel(decoded, list(decoded.strips.values()))
        if not decoded.whole:
            self._borrow(decoded)
        return decoded

    def _load(self, decoded: Decoded, indexes: Collection[int]) -> None:
        roster, area, row = self._roster, decoded.area, decoded.row

        def read(index: int) -> None:
            segment = decoded.members[index].read_segment(area, row, self._medium)
            decoded.strips[index] = Strip.read(segment)
            decoded.shadows.recognise(index, decoded.strips[index])

        while indexes:
            for index in indexes:
                if member := roster.holder(decoded.stripe.slots[index], row):
                    decoded.members[index] = member
                else:
                    decoded.members.pop(index, None)
                    decoded.strips[index] = Strip.missing(area.codec)
            held = [index for index in indexes if index in decoded.members]
            failures = roster.dispatcher.run(read, held)
            for index, error in failures.items():
                roster.drop_for(decoded.members[index], error)
            indexes = list(failures)

    def _borrow(self, decoded: Decoded) -> None:
        """A replacement may have copied sectors before they went bad, and a stale member holds
        whatever has not changed since it left."""
        strips, size = list(decoded.strips.values()), decoded.area.geometry.sector_bytes
        guesses: list[tuple[int, Segment]] = []
        for index, strip in decoded.strips.items():
            for donor, trusted in self._lenders(decoded, index) if strip.erased else ():
                if (segment := self._read_from(donor, decoded)) and trusted:
                    lent = Strip.read(segment)
                    mend_segment(decoded.area.codec, lent)
                    strip.take(lent.data, ~lent.erased, size)
                elif segment:
                    guesses.append((index, segment))
        _peel(decoded, strips)
        for some in [*([guess] for guess in guesses), guesses] if guesses else ():
            if not decoded.whole:
                _try_guesses(decoded, strips, some)

    def _lenders(self, decoded: Decoded, index: int) -> list[tuple[Member, bool]]:
        """The other disks that may hold a strip, and whether each is sure to.

        After a read of the medium, the host's cache of the same disk counts as one.
        """
        row, slot = decoded.row, decoded.stripe.slots[index]
        lenders = [
            (member, row < member.rebuilt_rows or Donor(member).holds(self._facts, row))
            for member in self._roster.by_slot[slot]
            if self._medium or member is not decoded.members.get(index)
        ]
        lenders += [(one.member, one.holds(self._facts, row)) for one in self._donors_of(slot)]
        spared = self._roster.spared_slot
        if spared is not None and slot == decoded.area.layout_of(row, 0).spare_slot:
            former = [
                *self._roster.by_slot[spared],
                *(one.member for one in self._donors_of(spared)),
            ]
            lenders += [(member, False) for member in former]
        return lenders

    def _read_from(self, member: Member, decoded: Decoded) -> Segment | None:
        try:
            return member.read_segment(decoded.area, decoded.row)
        except OSError as error:
            if member in self._roster.live:
                self._roster.drop_for(member, error)
            elif error.errno is None or error.errno in HOST_ERRORS:
                raise
            return None


def _peel(decoded: Decoded, strips: list[Strip]) -> None:
    data_strips = len(decoded.stripe.data_slots)
    code = stripe_code(data_strips, len(decoded.stripe.parity_slots))
    peel(decoded.area.codec, code, data_strips, strips)


def _try_guesses(decoded: Decoded, strips: list[Strip], guesses: list[tuple[int, Segment]]) -> None:
    """Decode as if stale segments were current, and keep only what a current tag confirms.

    Tags that their own segment disputes may be as stale as the guess, and confirm nothing.
    """
    size = decoded.area.geometry.sector_bytes
    trial = [Strip(memoryview(bytearray(one.data)), one.erased, one.source) for one in strips]
    for index, segment in guesses:
        trial[index].take(segment.data, ~segment.unreadable, size)
    _peel(decoded, trial)
    for strip, tried in zip(strips, trial, strict=True):
        if strip.source and strip.erased and not disputes_tags(decoded.area.codec, strip):
            wrong = mismatches(tags(tried.data, size), strip.source.stored_tags)
            strip.take(tried.data, ~wrong, size)
    _peel(decoded, strips)
