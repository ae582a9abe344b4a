"""A transaction: new sectors for several members that must all arrive, or none."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from idrstore.disks.disk import Buffer, Request
from idrstore.engine.arena import Arena
from idrstore.engine.members.member import Check, Member
from idrstore.engine.members.roster import Roster
from idrstore.layout.sectors import Run
from idrstore.ondisk.atlas import Area
from idrstore.ondisk.journal import FIRST_WRITE, IN_PLACE, Extent, Shape, record_shape


@dataclass
class Early:
    """Whole segments for places that hold nothing. They are written and synced before the record
    is, and so need no copy in it."""

    extents: list[Extent] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    erased: dict[int, Mapping[int, int]] = field(default_factory=dict)
    """By row, the sectors that could not be recovered, each with the tag to give it instead."""
    tags: bytes = b""
    over_old_tags: bool = False
    """Were it lost with its tags, the bytes from before a discard might verify."""


class Share:
    """What one member does in a transaction."""

    def __init__(self, member: Member) -> None:
        self.index = member.index
        self.setback = member.setback
        self.unsent = Early()
        self.sent: list[Early] = []
        self.extents: list[Extent] = []
        self.payload: list[Buffer] = []
        """The sectors of each of `extents`, for the record."""
        self.payload_bytes = 0
        self.requests: list[Request] = []
        """The writes in place once every record is durable. They may span unchanged sectors."""
        self.tags = b""
        """Those of `extents`."""

    def all_extents(self) -> list[Extent]:
        return [extent for early in self.sent for extent in early.extents] + self.extents

    def all_tags(self) -> bytes:
        return b"".join([*(early.tags for early in self.sent), self.tags])

    def pieces(self) -> Iterator[Check]:
        for (row, _, _, first, _), data in zip(self.extents, self.payload, strict=True):
            yield row, first, data


class Transaction:
    """Its rows are of one area, and whoever builds it holds them until it is committed."""

    def __init__(self, roster: Roster, area: Area, arena: Arena | None = None) -> None:
        self._roster = roster
        self.area = area
        self.arena = arena or Arena()
        """Where its records are built."""
        self._sector_bytes = area.geometry.sector_bytes
        self._segment_bytes = area.geometry.segment_bytes
        self.shares: dict[Member, Share] = {}
        self.new_rows: list[int] = []
        """Those that it writes for the first time."""
        self.spared_rows: int | None = None
        """Where it moves the layout's dividing row, if it does."""

    def change(
        self,
        slot: int,
        row: int,
        window: memoryview,
        window_first: int,
        requests: Sequence[Run],
        changed: Sequence[Run],
    ) -> None:
        """Overwrite part of a strip. `window` holds its sectors from `window_first` on."""
        size, base = self._sector_bytes, self.area.offset_of(row)
        for member in self._roster.by_slot[slot]:
            if row < member.rebuilt_rows:
                share = self.share_of(member)
                for first, count in changed:
                    start = (first - window_first) * size
                    share.extents.append((row, share.index, 0, first, count))
                    share.payload.append(window[start : start + count * size])
                    share.payload_bytes += count * size
                for first, count in requests:
                    start = (first - window_first) * size
                    data = window[start : start + count * size]
                    append_request(share.requests, base + first * size, data, self._segment_bytes)

    def replace(self, slot: int, row: int, segment: memoryview) -> None:
        """Overwrite a whole strip."""
        whole = ((0, self.area.geometry.segment_sectors),)
        self.change(slot, row, segment, 0, whole, whole)

    def fill(
        self,
        slot: int,
        row: int,
        segment: Buffer,
        first_write: bool = False,
        erased: Mapping[int, int] | None = None,
    ) -> None:
        """Write a whole strip where nothing is yet. A `first_write` belongs in `new_rows` too."""
        flags = IN_PLACE | FIRST_WRITE if first_write else IN_PLACE
        sectors, offset = len(segment) // self._sector_bytes, self.area.offset_of(row)
        for member in self._roster.by_slot[slot]:
            if row < member.rebuilt_rows:
                share = self.share_of(member)
                share.unsent.extents.append((row, share.index, flags, 0, sectors))
                append_request(share.unsent.requests, offset, segment, len(segment))
                if erased:
                    share.unsent.erased[row] = erased

    def share_of(self, member: Member) -> Share:
        return self.shares.get(member) or self.shares.setdefault(member, Share(member))

    def extents(self) -> list[Extent]:
        """Of all participants, each under the index that its member has now."""
        every: list[Extent] = []
        for member, share in self.shares.items():
            own = share.all_extents()
            if share.index != member.index:
                own = [(row, member.index, flags, at, n) for row, _, flags, at, n in own]
            every += own
        return every

    def shape_of(self, share: Share, extents: int) -> Shape:
        geometry = self._roster.geometry
        early = sum(len(early.extents) for early in share.sent) * geometry.segment_sectors
        tagged = early + share.payload_bytes // self._sector_bytes
        return record_shape(geometry, extents, tagged, share.payload_bytes)


def append_request(requests: list[Request], offset: int, data: Buffer, segment_bytes: int) -> None:
    """Add a request. Whole segments that follow each other become one."""
    if len(data) == segment_bytes and requests:
        last = requests[-1]
        if len(last[1]) == segment_bytes and last[0] + (len(last) - 1) * segment_bytes == offset:
            requests[-1] = (*last, data)
            return
    requests.append((offset, data))
