"""Decoding a stripe as a product code. Nothing here does I/O.

            sector 0 1 2 3 4 5 6 7
    strip 0        . x . . . . . .      a segment mends itself along a line,
    strip 1        . x x x x . . .      the stripe mends a column,
    parity         x x x x x x x x      and each can unblock the other

The two alternate until neither gains a sector. A decoded sector counts only if it matches its
tag, unless that is unknown or shown to be old, so one wrong input cannot spread.
"""

from dataclasses import dataclass

from idrcodecs import Codec, StripeCode, multiply, tags
from idrstore.engine.members.member import Segment
from idrstore.layout.sectors import mask_of, runs_of, sectors_of
from idrstore.ondisk.tagging import mismatches, unknown


@dataclass
class Strip:
    """A segment being decoded."""

    data: memoryview
    erased: int
    source: Segment | None = None
    """How it was read; None if its member is gone."""
    by_segment: int = 0
    by_stripe: int = 0
    as_read: bytes = b""
    """What a segment with bad sectors held before any was mended."""

    @staticmethod
    def read(segment: Segment) -> "Strip":
        return Strip(
            segment.data, segment.bad, segment, as_read=bytes(segment.data) if segment.bad else b""
        )

    @staticmethod
    def missing(codec: Codec) -> "Strip":
        data = memoryview(bytearray(codec.segment_sectors * codec.sector_bytes))
        return Strip(data, mask_of(0, codec.segment_sectors))

    def take(self, source: memoryview, offered: int, sector_bytes: int) -> None:
        """Fill erased sectors from another disk's segment, of which `offered` are good."""
        offered &= self.erased
        for first, count in runs_of(offered):
            span = slice(first * sector_bytes, (first + count) * sector_bytes)
            self.data[span] = source[span]
        self.by_stripe |= self.accept(offered, sector_bytes)

    def accept(self, decoded: int, sector_bytes: int) -> int:
        """Take those of the decoded sectors that are right, and return them."""
        if source := self.source:
            actual = tags(self.data, sector_bytes)
            if wrong := decoded & mismatches(actual, source.stored_tags):
                # If the code and the medium agree against a tag, a write of tags was lost. The
                # strip's other tags are then no evidence against the code either.
                outvoted = ~(mismatches(actual, source.read_tags) | source.unreadable)
                known = ~unknown(source.stored_tags)
                if not wrong & known & outvoted:
                    decoded &= ~(wrong & known)
        self.erased &= ~decoded
        return decoded


def mend_segment(codec: Codec, strip: Strip) -> bool:
    """Use a strip's own parity. Returns whether that gained anything."""
    if not codec.repairable(strip.erased):
        return False
    decoded = strip.erased & ~codec.decode(strip.data, strip.erased)
    gained = strip.accept(decoded, codec.sector_bytes)
    strip.by_segment |= gained
    return bool(gained)


def disputes_tags(codec: Codec, strip: Strip) -> bool:
    """Whether a strip's own parity bears out a sector that a known tag rejects.

    Then the disk lost a write, of the sectors or of their tags, and either may be the older.
    """
    source, size = strip.source, codec.sector_bytes
    if source is None:
        return False
    for sector in sectors_of(source.bad & ~source.unreadable & ~unknown(source.stored_tags)):
        trial, span = bytearray(strip.as_read), slice(sector * size, (sector + 1) * size)
        left = codec.decode(trial, source.unreadable | 1 << sector)
        if not left >> sector & 1 and trial[span] == strip.as_read[span]:
            return True
    return False


def mend_columns(codec: Codec, code: StripeCode, data_strips: int, strips: list[Strip]) -> bool:
    """Use the stripe's parity on every column that it can complete."""
    size, decoded = codec.sector_bytes, [0] * len(strips)
    for columns, wanted in _patterns(strips, len(strips) - data_strips):
        present = tuple(i for i in range(len(strips)) if i not in wanted)[:data_strips]
        matrix = code.recovery(present, wanted)
        for first, count in runs_of(columns):
            span = slice(first * size, (first + count) * size)
            sources = [strips[i].data[span] for i in present]
            multiply(matrix, sources, [strips[i].data[span] for i in wanted])
        for i in wanted:
            decoded[i] |= columns
    progress = False
    for strip, sectors in zip(strips, decoded, strict=True):
        if sectors and (gained := strip.accept(sectors, size)):
            strip.by_stripe |= gained
            progress = True
    return progress


def peel(codec: Codec, code: StripeCode, data_strips: int, strips: list[Strip]) -> None:
    """Recover all that the two codes together can."""
    progress = True
    while progress:
        progress = False
        for strip in strips:
            if strip.erased:
                progress |= mend_segment(codec, strip)
        progress |= mend_columns(codec, code, data_strips, strips)


def _patterns(strips: list[Strip], most: int) -> list[tuple[int, tuple[int, ...]]]:
    """Group the columns that lack 1 to `most` strips by which they lack."""
    damaged = 0
    for strip in strips:
        damaged |= strip.erased
    groups: list[tuple[int, tuple[int, ...]]] = [(damaged, ())] if damaged else []
    for index, strip in enumerate(strips):
        if strip.erased:
            with_it = [(c & strip.erased, (*lack, index)) for c, lack in groups if len(lack) < most]
            without = [(c & ~strip.erased, lack) for c, lack in groups]
            groups = [group for group in with_it + without if group[0]]
    return groups
