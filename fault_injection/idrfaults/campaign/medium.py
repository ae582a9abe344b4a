"""What a simulated disk holds: its platter, a volatile write cache, and the host's cache."""

import copy
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from idrfaults.campaign.cache import HostCache
from idrfaults.campaign.pages import PAGE_BYTES, Pages, units_of

SECTOR_BYTES = 512

Fault = Literal[
    "read error",
    "write error",
    "lasting write error",
    "sync error",
    "lost write",
    "lost batch of writes",
    "misdirected write",
    "outage",
    "unplugged",
]
FATAL: tuple[Fault, ...] = (
    "write error",
    "lasting write error",
    "sync error",
    "outage",
    "unplugged",
)
"""The faults for which a member may be dropped."""
LIES: tuple[Fault, ...] = ("lost write", "lost batch of writes", "misdirected write")

_POISON = b"unreadable here!" * (SECTOR_BYTES // 16)


@dataclass(slots=True)
class Write:
    offset_bytes: int
    data: bytes
    durable: bool

    def torn(self, rng: random.Random) -> Iterator["Write"]:
        """Any subset of its sectors. All, none, and all but a few are each likely."""
        share = rng.choice((0.0, 0.0, 0.5, 0.9, 1.0, 1.0))
        if share == 1:
            yield Write(self.offset_bytes, self.data, False)
        elif share:
            for at in range(0, len(self.data), SECTOR_BYTES):
                if rng.random() < share:
                    yield Write(self.offset_bytes + at, self.data[at : at + SECTOR_BYTES], False)


class Medium:
    def __init__(self, name: str, slot: int, size_bytes: int, folio_bytes: int = PAGE_BYTES):
        self.name = name
        self.slot = slot
        """The slot for which it was last provided."""
        self.size_bytes = size_bytes
        self.contents = Pages()
        """What the disk itself answers."""
        self.host = HostCache(folio_bytes)
        self.enrolled = False
        self.held = False
        """The engine has it open."""
        self.plugged = True
        self.mute = False
        """While it is unplugged the host does not notice, and requests just fail with EIO."""
        self.outage = 0
        """So many more requests fail with EIO, and then it is back as it was."""
        self.fault: Fault | None = None
        """Strikes after `fault_delay` more of the requests that it concerns."""
        self.fault_delay = 0
        self.mangled: list[tuple[int, int]] = []
        """The (offset, length) of each range that a fault left wrong."""
        self.dead: set[int] = set()
        """The offsets of the sectors that no write makes readable."""
        self.label: bytes | None = None
        """The last label that it was given in full."""
        self._poisoned: set[int] = set()
        self._platter = Pages()
        self._synced_bytes = size_bytes
        self._unsynced: list[Write] = []

    @property
    def is_doomed(self) -> bool:
        return self.fault in FATAL or self.outage > 0 or not self.plugged

    def accept(self, write: Write) -> None:
        self.contents.write(write.offset_bytes, write.data)
        self._unsynced.append(write)
        if write.durable:
            self._synced_bytes = self.size_bytes

    def sync(self) -> None:
        self._platter = Pages(self.contents)
        self._synced_bytes, self._unsynced = self.size_bytes, []

    def sync_range(self, offset_bytes: int, length_bytes: int) -> None:
        self._synced_bytes = self.size_bytes
        for write in self._unsynced:
            if 0 <= write.offset_bytes - offset_bytes <= length_bytes - len(write.data):
                write.durable = True

    def lose_cache(self, rng: random.Random, host_too: bool = True) -> None:
        """Leave each unsynced sector as it was, or as any one of the writes to it left it."""
        for write in self._unsynced:
            self.host.keep(self.contents, write.offset_bytes, len(write.data))
            for part in (write,) if write.durable else write.torn(rng):
                self._platter.write(part.offset_bytes, part.data)
        self.contents, self._unsynced = Pages(self._platter), []
        if host_too:
            self.host.clear()

    def lose_power(self, rng: random.Random) -> None:
        """A file that was extended and not synced may be short again, too."""
        self.lose_cache(rng)
        self.outage = 0
        if self.size_bytes > self._synced_bytes and rng.random() < 0.5:
            self.size_bytes = self._synced_bytes
        self._synced_bytes = self.size_bytes

    def corrupt(self, offset_bytes: int, data: bytes) -> None:
        self.host.keep(self.contents, offset_bytes, len(data))
        self.contents.write(offset_bytes, data)
        self._unsynced.append(Write(offset_bytes, data, True))

    def make_unreadable(self, offset_bytes: int, length_bytes: int, lasting: bool = False) -> None:
        """The mark is in the contents, so a rewrite that power loss undoes does not clear it."""
        self.corrupt(offset_bytes, _POISON * (length_bytes // SECTOR_BYTES))
        sectors = range(offset_bytes, offset_bytes + length_bytes, SECTOR_BYTES)
        self._poisoned.update(sectors)
        if lasting:
            self.dead.update(sectors)

    def is_unreadable(self, start_byte: int, end_byte: int) -> bool:
        return any(
            at in self.dead or self.contents[at // PAGE_BYTES].startswith(_POISON, at % PAGE_BYTES)
            for at in self._poisoned.intersection(range(start_byte, end_byte, SECTOR_BYTES))
        )

    def fill_cache(self, offset_bytes: int, length_bytes: int) -> bool:
        """Load the folios of a range. False if one fails, as it does for any bad sector in it."""
        size = self.host.folio_bytes
        for folio in units_of(offset_bytes, length_bytes, size):
            if folio not in self.host.folios:
                if self._poisoned and self.is_unreadable(folio * size, (folio + 1) * size):
                    return False
                self.host.folios.add(folio)
        return True

    def image(self) -> bytes:
        return self.contents.read(0, self.size_bytes)

    def clone(self) -> "Medium":
        """The same disk, which no host has seen yet."""
        other = copy.copy(self)
        other.contents, other._platter = Pages(self.contents), Pages(self._platter)
        other.host, other.held = HostCache(self.host.folio_bytes), False
        other._unsynced = [replace(write) for write in self._unsynced]
        other.mangled, other.dead = self.mangled.copy(), self.dead.copy()
        other._poisoned = self._poisoned.copy()
        return other
