"""Disks in memory that keep only the promises of the Disk interface, and not one more.

    enclosure = MemoryEnclosure(random.Random(1))
    volume = create_volume(enclosure, geometry, Options(threads=False))
    enclosure.countdown = 7              # the eighth write or sync from now raises Crash
    ...
    enclosure.restart(power_lost=True)   # any subset of the unsynced sectors survives
    volume = open_volume(enclosure, Options(threads=False))

Nothing here is thread-safe: run the engine without threads.
"""

import errno
import random
from collections import Counter
from collections.abc import Callable, Hashable, Sequence

from idrfaults.campaign.medium import LIES, SECTOR_BYTES, Fault, Medium, Write
from idrstore.disks.disk import Disk, DiskGoneError, Enclosure, Request, Scan
from idrstore.errors import Error
from idrstore.ondisk.label import MAGIC

_FOLIO_BYTES = (4 << 10, 16 << 10, 128 << 10)
_EVICTION_CHANCE = 0.02
_OUTAGE_REQUESTS = (1, 2, 3, 10, 40, 200)


class Crash(BaseException):
    """The machine stopped. It is no Exception, so that the engine cannot handle it."""


class MemoryEnclosure(Enclosure):
    """A machine and its disks. It outlives the volumes that are opened on it."""

    name = "memory"

    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.media: dict[str, Medium] = {}
        self.countdown: int | None = None
        """How many more writes, syncs, discards and changes of enrolment succeed before a Crash."""
        self.changes = 0
        """How many of those there have been."""
        self.fullness = 0.0
        """The probability that a write, sync or reservation finds the host out of space."""
        self.fired: Counter[str] = Counter()
        """The faults that requests have met, by kind."""
        self.round_of: Callable[[Medium, Write], Hashable] = lambda medium, write: object()
        """Durable writes in a row that give equal answers count as in flight together, as they
        would be with threads: a crash in one can tear them all."""
        self.crashed = False
        self._handles: dict[str, MemoryDisk] = {}
        self._round: Hashable = None
        self._in_flight: list[Write] = []

    def restart(self, power_lost: bool) -> None:
        """End the process. If the power stays on, the caches keep what is still unsynced."""
        for disk in list(self._handles.values()):
            disk.close()
        if power_lost:
            for medium in self.media.values():
                medium.lose_power(self.rng)
        else:
            for write in self._in_flight:  # a kill does not stop the kernel from syncing these
                write.durable = True
        self.countdown, self.crashed, self._round, self._in_flight = None, False, None, []

    def clone(self, rng: random.Random) -> "MemoryEnclosure":
        """The same disks, unsynced writes included, in a machine of their own."""
        other = MemoryEnclosure(rng)
        other.media = {name: medium.clone() for name, medium in self.media.items()}
        other.round_of = self.round_of
        return other

    def scan(self) -> Scan:
        found = [
            medium
            for name, medium in self.media.items()
            if medium.enrolled and (medium.plugged or medium.mute) and name not in self._handles
        ]
        self.rng.shuffle(found)
        return Scan([self._open(medium) for medium in found])

    def provide(self, slot: int, size_bytes: int, location: str | None, force: bool) -> Disk:
        name = location or f"disk{len(self.media)}"
        if name not in self.media:
            self.media[name] = Medium(name, slot, size_bytes, self.rng.choice(_FOLIO_BYTES))
        medium = self.media[name]
        if name in self._handles or not medium.plugged:
            raise Error(f"{name} is in use or unplugged; choose another disk")
        medium.slot = slot
        if force:
            medium.size_bytes = max(medium.size_bytes, size_bytes)
        return self._open(medium)

    def enroll(self, disk: Disk, slot: int) -> None:
        self.step()
        self.media[disk.name].enrolled = True

    def abandon(self, disk: Disk) -> None:
        disk.close()

    def retire(self, name: str) -> None:
        self.step()
        self.media[name].enrolled = False

    def sever(self, name: str) -> None:
        """Let the engine's opening of a disk, if it has one, reach nothing from now on."""
        if disk := self._handles.get(name):
            disk.give_up("it was unplugged")

    def step(self, medium: Medium | None = None, writes: Sequence[Write] = ()) -> None:
        """Pass an I/O boundary. If the machine stops here, `writes` are caught in flight."""
        if self.crashed:
            raise Crash
        self.changes += 1
        key = self.round_of(medium, writes[0]) if medium and writes and writes[0].durable else None
        if key is None or key != self._round:
            self._round, self._in_flight = key, []
        if key is not None:
            self._in_flight += writes
        if self.countdown is None:
            return
        self.countdown -= 1
        if self.countdown < 0:
            self.crashed = True
            for write in self._in_flight:
                write.durable = False
            if medium:
                for write in writes:
                    medium.host.forget(write.offset_bytes, len(write.data))
                    medium.accept(write)
            raise Crash

    def _open(self, medium: Medium) -> "MemoryDisk":
        disk = self._handles[medium.name] = MemoryDisk(self, medium, self._handles)
        return disk


class MemoryDisk(Disk):
    """One opening of a Medium. It uses the host's cache as a FileDisk does."""

    def __init__(
        self, enclosure: MemoryEnclosure, medium: Medium, handles: dict[str, "MemoryDisk"]
    ) -> None:
        self.name, self.size_bytes = medium.name, medium.size_bytes
        self._enclosure, self._medium, self._handles = enclosure, medium, handles
        self._closed, medium.held = False, True
        self._given_up: str | None = None

    def read(self, requests: Sequence[Request]) -> None:
        if not self.try_read(requests):
            self._reach("read error")
            cached = all(self._medium.fill_cache(*span) for span in self._spans(requests))
            self._fill(requests, cached)

    def try_read(self, requests: Sequence[Request]) -> bool:
        """The cache answers whatever has become of the disk."""
        if self._enclosure.crashed:
            raise Crash
        host = self._medium.host
        if self._enclosure.rng.random() < _EVICTION_CHANCE:
            host.clear()
        if (
            self._closed
            or self._given_up
            or not all(
                host.folios.issuperset(host.folios_of(*span)) for span in self._spans(requests)
            )
        ):
            return False
        self._fill(requests, cached=True)
        return True

    def read_medium(self, requests: Sequence[Request]) -> None:
        self._reach("read error")
        self._spans(requests)
        self._fill(requests, cached=False)

    def write(self, requests: Sequence[Request], durable: bool = False) -> None:
        self._write(requests, durable, direct=durable)

    def write_medium(self, requests: Sequence[Request]) -> None:
        self._write(requests, durable=False, direct=True)

    def sync(self) -> None:
        self._begin_sync()
        self._medium.sync()

    def sync_range(self, offset_bytes: int, length_bytes: int) -> None:
        self._begin_sync()
        self._medium.sync_range(offset_bytes, length_bytes)

    def reserve(self, offset_bytes: int, length_bytes: int) -> None:
        self.check()
        if error := self._out_of_space():
            raise error

    def discard(self, offset_bytes: int, length_bytes: int) -> None:
        self._reach()
        self._check_range(offset_bytes, length_bytes)
        self._enclosure.step()
        if self._enclosure.rng.random() < 0.8:
            self._medium.host.forget(offset_bytes, length_bytes)
            self._medium.accept(Write(offset_bytes, bytes(length_bytes), False))

    def most_bytes(self) -> int | None:
        return None

    def extend(self, size_bytes: int) -> None:
        self._reach()
        self._enclosure.step()
        self.size_bytes = self._medium.size_bytes = max(self._medium.size_bytes, size_bytes)

    def give_up(self, reason: str) -> None:
        self._given_up, self._medium.held = reason, False

    def check(self) -> None:
        if self._enclosure.crashed:
            raise Crash
        if self._closed:
            raise OSError(errno.EBADF, "Bad file descriptor")
        if self._given_up or not (self._medium.plugged or self._medium.mute):
            raise DiskGoneError(self._given_up or "it was unplugged")

    def close(self) -> None:
        if not self._closed:
            self._closed, self._medium.held = True, False
            del self._handles[self.name]

    def _reach(self, fault: Fault | None = None) -> None:
        """Raise unless a request gets through to the disk."""
        self.check()
        medium, rng = self._medium, self._enclosure.rng
        if medium.fault == "unplugged" and self._strikes():
            medium.plugged = False
            medium.lose_cache(rng, host_too=False)
            self.check()
        if medium.fault == "outage" and self._strikes():
            medium.outage = rng.choice(_OUTAGE_REQUESTS)
        if medium.outage:
            medium.outage -= 1
            raise _eio()
        if not medium.plugged or (fault and medium.fault == fault and self._strikes()):
            raise _eio()

    def _fill(self, requests: Sequence[Request], cached: bool) -> None:
        medium = self._medium
        for offset, *buffers in requests:
            for buffer in buffers:
                length = len(buffer)
                if cached:
                    memoryview(buffer)[:] = medium.host.read(medium.contents, offset, length)
                elif medium.is_unreadable(offset, offset + length):
                    raise _eio()
                else:
                    memoryview(buffer)[:] = medium.contents.read(offset, length)
                offset += length

    def _write(self, requests: Sequence[Request], durable: bool, direct: bool) -> None:
        self._reach()
        medium, rng = self._medium, self._enclosure.rng
        writes = [Write(request[0], b"".join(request[1:]), durable) for request in requests]
        for write in writes:
            self._check_range(write.offset_bytes, len(write.data))
        self._enclosure.step(medium, writes)
        if error := self._failure("write error", "lasting write error"):
            if durable:  # the sync inside it may be what failed
                self._fail_sync()
            for write in writes:
                medium.host.forget(write.offset_bytes, len(write.data))
                for part in write.torn(rng):
                    medium.accept(part)
            raise error
        lost = self._lie_about(writes) if medium.fault and writes else ()
        for write in writes:
            if direct:
                medium.host.forget(write.offset_bytes, len(write.data))
            else:
                medium.host.write(write.offset_bytes, write.data)
            if write not in lost:
                medium.accept(write)
        if durable and writes and writes[0].data.startswith(MAGIC):
            medium.label = writes[0].data

    def _lie_about(self, writes: list[Write]) -> list[Write]:
        """Returns those that the disk acknowledges, and does not put where they belong."""
        medium, rng, fault = self._medium, self._enclosure.rng, self._medium.fault
        whole_batch = fault == "lost batch of writes"  # of sectors and their tags, say
        if fault not in LIES or (whole_batch and writes[0].durable) or not self._strikes():
            return []
        lost = writes if whole_batch else [rng.choice(writes)]
        for write in lost:
            medium.mangled.append((write.offset_bytes, len(write.data)))
            medium.host.keep(medium.contents, write.offset_bytes, len(write.data))
        if fault == "misdirected write":
            data = lost[0].data
            offset = rng.randrange((self.size_bytes - len(data)) // SECTOR_BYTES + 1) * SECTOR_BYTES
            medium.corrupt(offset, data)
            medium.mangled.append((offset, len(data)))
        return lost

    def _strikes(self) -> bool:
        """Count down the medium's fault. Unless it is a lasting one, it strikes once."""
        medium = self._medium
        medium.fault_delay -= 1
        if medium.fault_delay >= 0:
            return False
        self._enclosure.fired[str(medium.fault)] += medium.fault_delay == -1
        if medium.fault != "lasting write error":
            medium.fault = None
        return True

    def _failure(self, *faults: Fault) -> OSError | None:
        if self._medium.fault in faults and self._strikes():
            return _eio()
        return self._out_of_space()

    def _spans(self, requests: Sequence[Request]) -> list[tuple[int, int]]:
        spans = [(request[0], sum(map(len, request[1:]))) for request in requests]
        for span in spans:
            self._check_range(*span)
        return spans

    def _out_of_space(self) -> OSError | None:
        enclosure = self._enclosure
        if enclosure.fullness and enclosure.rng.random() < enclosure.fullness:
            enclosure.fired["full host"] += 1
            return OSError(errno.ENOSPC, "No space left on device")
        return None

    def _begin_sync(self) -> None:
        try:
            self._reach()
        except OSError:
            self._fail_sync()
            raise
        self._enclosure.step()
        if error := self._failure("sync error"):
            self._fail_sync()
            raise error

    def _fail_sync(self) -> None:
        """Like Linux, give up what could not be written back: a second sync would succeed, and
        the host's cache may go on showing it."""
        if self._enclosure.rng.random() < 0.7:
            self._medium.lose_cache(self._enclosure.rng, host_too=False)

    def _check_range(self, offset_bytes: int, length_bytes: int) -> None:
        aligned = not (offset_bytes | length_bytes) % SECTOR_BYTES
        if not (aligned and 0 <= offset_bytes <= self.size_bytes - length_bytes):
            raise ValueError(f"{length_bytes} bytes at {offset_bytes} are no request for a disk")


def _eio() -> OSError:
    return OSError(errno.EIO, "Input/output error")
