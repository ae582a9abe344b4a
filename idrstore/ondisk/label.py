"""The label: one page that says what a member is, and what it knows of all the others."""

import struct
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from functools import lru_cache
from typing import Any

from idrcodecs import crc32c
from idrstore.errors import UsageError
from idrstore.layout.geometry import CODECS, PLACEMENTS, SPARINGS, Geometry
from idrstore.ondisk.cells import PAGE_BYTES
from idrstore.ondisk.regions import (
    FORMATS,
    INNER_LABEL_OFFSETS,
    MAX_EXTENTS,
    Format1,
    Format2,
    Regions,
    label_offsets,
)

MAGIC = b"IDRSTORE"
MAX_ENTRIES = 56

# The preamble, and the checksum in the page's last four bytes, stay put in every version.
_PREAMBLE = struct.Struct("<8sIII4x16s16s")
_GEOMETRY = struct.Struct("<BBBBBxHHHII")
_HISTORY = struct.Struct("<QQ")
_JOURNAL = struct.Struct("<QI?")
_LOST = struct.Struct("<BIQ")
_SCRUB = struct.Struct("<???IIQ")
_SPARING_AND_COUNT = struct.Struct("<BIB")
_ENTRY = struct.Struct("<16sBBIQQIIIIQ")
_ENTRIES_OFFSET = 256
_NO_SLOT = 255

# Format 2 has these where format 1 has zeros.
_PLACES = struct.Struct("<QIIII")
_LOG = struct.Struct("<IQ")
_RESHAPE = struct.Struct("<BQ")
_EXTENT = struct.Struct("<QI")
_FORMAT_2_OFFSET = 144
_INTERRUPTIONS_OFFSET = 233
_EXTENTS_OFFSET = _ENTRIES_OFFSET + MAX_ENTRIES * _ENTRY.size
_EXTENTS_BYTES = MAX_EXTENTS * _EXTENT.size


class Feature(IntFlag):
    """Optional features. A release that does not know one clears it when it writes."""

    NONE = 0
    PREALLOCATED = 1
    """The members' space is claimed on the host, and must not be given back."""
    REVOCABLE_LOSS = 2
    """Each lost sector is wholly listed, and holds either its true bytes or the filler."""
    WITNESSED = 4
    """While a member is out, every other one learns of each zone that changes."""


class State(IntEnum):
    ACTIVE = 0
    REBUILDING = 1
    """Written to, and read from, only below `rebuilt_rows`."""
    AWAY = 2
    """It missed writes. It is brought up to date if it comes back."""
    FAILED = 3
    """It returned errors or was failed by hand, and comes back only if the operator says so."""


@dataclass(frozen=True)
class Entry:
    """One member, as the whole array sees it."""

    uuid: bytes
    slot: int
    state: State
    rebuilt_rows: int
    since_epoch: int = 0
    """A rebuild may skip zones last written before this epoch: the member has them."""
    last_seen: int = 0
    """The last generation that was written to it."""
    unreadable: int = 0
    corrupt: int = 0
    repaired: int = 0
    write_errors: int = 0
    sectors_read: int = 0


@dataclass(frozen=True)
class JournalState:
    epoch: int
    """Counts checkpoints. A member holds every write of the epochs before its label's."""
    nonce: int
    """Random, so that neither old records nor users' data can pass for this epoch's records."""
    clean: bool
    """No record has been written in this epoch, and none will be."""


@dataclass(frozen=True)
class LostPointer:
    """Where the list of lost ranges is. A new list goes to the other side, so it is atomic."""

    side: int = 0
    length_bytes: int = 0
    version: int = 0


@dataclass(frozen=True)
class ScrubState:
    running: bool = False
    paused: bool = False
    shuffled: bool = False
    seed: int = 0
    done_chunks: int = 0
    last_finished: int = 0


@dataclass(frozen=True)
class LogState:
    nonce: int = 0
    """As the journal's, and new each time the array is opened. 0 while the log is not used."""
    floor: int = 0
    """Writes up to this number must not be replayed from the log."""


@dataclass(frozen=True)
class Reshape:
    """The volume's bytes below the mark are in the label's regions, and the rest in `old`."""

    old: Regions
    mark_bytes: int = 0


@dataclass(frozen=True)
class Label:
    """What all members' labels have in common."""

    array_uuid: bytes
    regions: Regions
    generation: int
    settled: int
    """A generation that every live member is known to hold. One below it is an old copy."""
    journal: JournalState
    entries: tuple[Entry, ...]
    lost: LostPointer = LostPointer()
    scrub: ScrubState = ScrubState()
    spared_slot: int | None = None
    spared_rows: int = 0
    features: Feature = Feature.NONE
    log: LogState = LogState()
    reshape: Reshape | None = None
    interruptions: int = 0
    """Recoveries, and returns of members. Each may have left tag pages ahead of their table."""

    @property
    def rows(self) -> int:
        """During a reshape, the old rows are numbered on from the new ones."""
        return self.regions.geometry.rows + (self.reshape.old.geometry.rows if self.reshape else 0)

    @property
    def size_bytes(self) -> int:
        return (self.reshape.old if self.reshape else self.regions).geometry.size_bytes

    @property
    def member_bytes(self) -> int:
        return max(self.regions.member_bytes, self.reshape.old.member_bytes if self.reshape else 0)

    def places(self, disk_bytes: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Where this label goes, on each of the two sides. Format 1 has no room for inner ones."""
        outer = label_offsets(disk_bytes)
        if (self.reshape.old if self.reshape else self.regions).version == 1:
            return outer[:2], outer[2:]
        first, second = INNER_LABEL_OFFSETS
        return (outer[0], first, outer[1]), (outer[2], second, outer[3])

    @property
    def rank(self) -> tuple[int, int]:
        """Orders labels. Generation alone would not: a torn update can run ahead on one member."""
        return self.settled, self.generation


@dataclass(frozen=True)
class MemberLabel:
    member_uuid: bytes
    label: Label


@dataclass(frozen=True)
class NewerLabel:
    """An intact label that this release must not interpret."""

    array_uuid: bytes
    reason: str


def encode(label: Label, member_uuids: list[bytes]) -> list[bytes]:
    """The label page of each of the given members."""
    body = b"".join(
        (
            _pack_geometry(label.regions),
            _HISTORY.pack(label.generation, label.settled),
            _JOURNAL.pack(*vars(label.journal).values()),
            _LOST.pack(*vars(label.lost).values()),
            _SCRUB.pack(*vars(label.scrub).values()),
            _SPARING_AND_COUNT.pack(
                _NO_SLOT if label.spared_slot is None else label.spared_slot,
                label.spared_rows,
                len(label.entries),
            ),
        )
    ).ljust(_FORMAT_2_OFFSET - _PREAMBLE.size, b"\0")
    places, extents = _pack_format_2(label)
    body = (body + places).ljust(_ENTRIES_OFFSET - _PREAMBLE.size, b"\0")
    body += b"".join(_ENTRY.pack(*vars(entry).values()) for entry in label.entries)
    body = body.ljust(_EXTENTS_OFFSET - _PREAMBLE.size, b"\0") + extents
    pages, version = [], label.regions.version
    for uuid in member_uuids:
        preamble = _PREAMBLE.pack(MAGIC, version, 0, label.features, label.array_uuid, uuid)
        page = (preamble + body).ljust(PAGE_BYTES - 4, b"\0")
        pages.append(page + crc32c(page).to_bytes(4, "little"))
    return pages


def decode(page: bytes) -> MemberLabel | NewerLabel | None:
    """None if the page is not an intact, self-consistent label."""
    return _decode(bytes(page)) if len(page) == PAGE_BYTES and page.startswith(MAGIC) else None


@lru_cache(maxsize=MAX_ENTRIES)  # each disk has several copies
def _decode(page: bytes) -> MemberLabel | NewerLabel | None:
    if crc32c(page[:-4]) != int.from_bytes(page[-4:], "little"):
        return None
    _, version, required, optional, array_uuid, member_uuid = _PREAMBLE.unpack_from(page)
    if version not in FORMATS:
        return NewerLabel(
            array_uuid, f"has format version {version}, and this release reads up to {FORMATS[-1]}"
        )
    if required:
        return NewerLabel(array_uuid, f"requires features unknown to this release ({required:#x})")
    try:
        features = Feature(optional & sum(Feature))
        label = _decode_body(version, features, array_uuid, page[_PREAMBLE.size : -4])
    except (IndexError, UsageError, ValueError, struct.error):
        return None
    return MemberLabel(member_uuid, label) if _is_consistent(label, member_uuid) else None


def _pack_geometry(regions: Regions) -> bytes:
    geometry = regions.geometry
    return _GEOMETRY.pack(
        geometry.disks,
        geometry.parity,
        CODECS.index(geometry.codec),
        PLACEMENTS.index(geometry.placement),
        SPARINGS.index(geometry.sparing),
        geometry.segment_sectors,
        geometry.segment_parity,
        geometry.sector_bytes,
        geometry.rows,
        regions.journal_bytes,
    )


def _pack_format_2(label: Label) -> tuple[bytes, bytes]:
    """What goes before the entries, and what goes after them."""
    places, extents = _pack_places(label.regions)
    places += _LOG.pack(*vars(label.log).values())
    if reshape := label.reshape:
        old_places, old_extents = _pack_places(reshape.old)
        places += _RESHAPE.pack(reshape.old.version, reshape.mark_bytes)
        places += _pack_geometry(reshape.old) + old_places
        extents += old_extents
    count = min(label.interruptions, 255) if label.regions.version > 1 else 0
    return places.ljust(_INTERRUPTIONS_OFFSET - _FORMAT_2_OFFSET, b"\0") + bytes([count]), extents


def _pack_places(regions: Regions) -> tuple[bytes, bytes]:
    if not isinstance(regions, Format2):
        return bytes(_PLACES.size), b""
    places = _PLACES.pack(
        regions.metadata_offset_bytes,
        regions.log_bytes,
        regions.extra_rows,
        regions.maps_salt,
        regions.rows_salt,
    )
    extents = b"".join(_EXTENT.pack(*extent) for extent in regions.extents)
    return places, extents.ljust(_EXTENTS_BYTES, b"\0")


@lru_cache(maxsize=8)  # they seldom change, and take long to lay out
def _unpack_regions(
    version: int, shape: tuple[int, ...], places: tuple[int, ...], extents: bytes
) -> Regions:
    disks, parity, codec, placement, sparing, sectors, checks, size, rows, journal_bytes = shape
    geometry = Geometry(
        disks=disks,
        rows=rows,
        parity=parity,
        codec=CODECS[codec],
        segment_sectors=sectors,
        segment_parity=checks,
        sector_bytes=size,
        placement=PLACEMENTS[placement],
        sparing=SPARINGS[sparing],
    )
    if version == 1:
        return Format1(geometry, journal_bytes)
    offset_bytes, log_bytes, extra_rows, *salts = places
    used = tuple(extent for extent in _EXTENT.iter_unpack(extents[:_EXTENTS_BYTES]) if extent[1])
    if version != 2 or not used:
        raise ValueError("the rows have no place")
    return Format2(geometry, journal_bytes, log_bytes, extra_rows, offset_bytes, used, *salts)


def _unpack_all(body: bytes, position: int, *parts: struct.Struct) -> list[tuple[Any, ...]]:
    values = []
    for part in parts:
        values.append(part.unpack_from(body, position))
        position += part.size
    return values


@lru_cache(maxsize=8)  # all the members' labels of one generation have the same body
def _decode_body(version: int, features: Feature, array_uuid: bytes, body: bytes) -> Label:
    parts = _unpack_all(body, 0, _GEOMETRY, _HISTORY, _JOURNAL, _LOST, _SCRUB, _SPARING_AND_COUNT)
    shape, (generation, settled), journal, lost, scrub, (spared_slot, spared_rows, count) = parts
    start, extents = _FORMAT_2_OFFSET - _PREAMBLE.size, body[_EXTENTS_OFFSET - _PREAMBLE.size :]
    parts = _unpack_all(body, start, _PLACES, _LOG, _RESHAPE, _GEOMETRY, _PLACES)
    places, log, (old_version, mark_bytes), old_shape, old_places = parts
    reshape = None
    if version > 1 and old_version:
        old = _unpack_regions(old_version, old_shape, old_places, extents[_EXTENTS_BYTES:])
        reshape = Reshape(old, mark_bytes)
    table = body[_ENTRIES_OFFSET - _PREAMBLE.size :][: count * _ENTRY.size]
    return Label(
        array_uuid,
        _unpack_regions(version, shape, places, extents),
        generation,
        settled,
        JournalState(*journal),
        tuple(
            Entry(uuid, slot, State(state), *rest)
            for uuid, slot, state, *rest in _ENTRY.iter_unpack(table)
        ),
        LostPointer(*lost),
        ScrubState(*scrub),
        None if spared_slot == _NO_SLOT else spared_slot,
        spared_rows,
        features,
        LogState(*log) if version > 1 else LogState(),
        reshape,
        body[_INTERRUPTIONS_OFFSET - _PREAMBLE.size] if version > 1 else 0,
    )


def _is_consistent(label: Label, member_uuid: bytes) -> bool:
    geometry, entries = label.regions.geometry, label.entries
    uuids = {entry.uuid for entry in entries}
    if label.spared_slot is None:
        sparing_fits = label.spared_rows == 0
    else:
        sparing_fits = geometry.sparing != "none" and label.spared_slot < geometry.disks
    return (
        len(uuids) == len(entries) <= MAX_ENTRIES
        and member_uuid in uuids
        and {entry.slot for entry in entries} == set(range(geometry.disks))
        and all(entry.rebuilt_rows <= label.rows for entry in entries)
        and label.settled < label.generation < 2**63
        and label.journal.epoch < 2**39
        and label.lost.side in (0, 1)
        and label.lost.length_bytes <= label.regions.tables[b"lost0"].payload_bytes
        and label.spared_rows <= label.rows <= label.regions.map_rows
        and label.log.floor < 2**63
        and sparing_fits
        and (label.reshape is None or _can_reshape(label.reshape, label.regions))
    )


def _can_reshape(reshape: Reshape, regions: Regions) -> bool:
    old, new = reshape.old.geometry, regions.geometry
    return (
        (old.segment_sectors, old.sector_bytes) == (new.segment_sectors, new.sector_bytes)
        and old.disks <= new.disks
        and reshape.mark_bytes <= old.size_bytes <= new.size_bytes
        and (reshape.mark_bytes % new.row_bytes == 0 or reshape.mark_bytes == old.size_bytes)
        and reshape.old.rows_salt != regions.rows_salt
    )
