"""The engine on disks in memory, with every answer checked against the model and the budget."""

import errno
import random
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from idrfaults.campaign.budget import Budget
from idrfaults.campaign.disks import MemoryEnclosure
from idrfaults.campaign.model import Breach, Model, WrongBytes
from idrfaults.campaign.scenario import Scenario
from idrfaults.campaign.tap import Tap
from idrstore.engine.creation import create_volume
from idrstore.engine.opening import open_volume
from idrstore.engine.options import Options
from idrstore.engine.report.reports import Event
from idrstore.engine.volume import Volume
from idrstore.errors import ArrayFailedError, DataLostError
from idrstore.layout.geometry import Geometry
from idrstore.ondisk.ranges import Range, Ranges


class Stopped(Exception):
    """The array refused to start or to go on, as it may beyond the budget."""


class Rig:
    def __init__(
        self, scenario: Scenario, rng: random.Random, log: Callable[[str], None] = lambda line: None
    ) -> None:
        self.scenario, self.rng, self.log = scenario, rng, log
        self.enclosure = MemoryEnclosure(rng)
        self.media = self.enclosure.media
        self.model = Model(scenario.geometry.sector_bytes)
        self.tap = Tap(scenario.regions, self.media)
        self.budget = Budget(self.tap, self.media)
        size = scenario.geometry.row_bytes
        self.used = Ranges((row * size, size) for row in scenario.rows)
        """The parts of the volume that the workload uses."""
        self._size = scenario.geometry.size_bytes
        self.counts: Counter[tuple[str, str]] = Counter()
        """By (section of the summary, name)."""
        self.events: list[Event] = []
        self.known_lost = Ranges()
        """What a scrub listed after the budget was exceeded, less what was overwritten since."""
        self._unflushed: list[Range] = []
        self._volume: Volume | None = create_volume(
            self.enclosure,
            self.geometry,
            self._options(),
            version=scenario.regions.version,
            journal_bytes=scenario.regions.journal_bytes,
        )
        self.enclosure.round_of = self.tap.hear

    @property
    def geometry(self) -> Geometry:
        """During a reshape, the new one."""
        return self.tap.layouts[0].geometry

    @property
    def is_open(self) -> bool:
        return self._volume is not None

    @property
    def volume(self) -> Volume:
        if self._volume is None:
            raise RuntimeError("the array is not open")
        return self._volume

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Let through only the errors that the faults excuse. A full host ends the body early."""
        try:
            yield
        except ArrayFailedError as error:
            self.log(f"  refused: {error}")
            if self.budget.fits() and not self.budget.may_lose:
                raise Breach(f"refused inside the fault budget: {error}") from error
            self.counts["outcomes", "refusals beyond the budget"] += 1
            raise Stopped from error
        except OSError as error:
            if error.errno != errno.ENOSPC or not self.enclosure.fullness:
                raise
            self.log("  out of space")
        if any(event["kind"] == "parity-mismatch" for event in self.events):
            raise WrongBytes("a scrub found parity that disagrees with verified data")

    def open(self) -> None:
        """Open for writing. It stays closed if the host is too full for recovery."""
        self.log("open")
        with self.guarded():
            self._volume = open_volume(self.enclosure, self._options())
            if not self.enclosure.fullness:  # recovery has ended in a checkpoint
                self.tap.forget_records()
            self.observe()

    def inspect(self, salvage: bool = False, once_open: Callable[[], None] = lambda: None) -> None:
        """Read everything through a read-only opening, which must change nothing.

        So it cannot make up its mind for good about a torn write, and the model forgets it.
        """
        self.log("salvage" if salvage else "open read-only")
        model, changes = self.model, self.enclosure.changes
        self.model = model.fork()
        try:
            with self.guarded():
                options = replace(self._options(), read_only=True, salvage=salvage)
                with open_volume(self.enclosure, options) as self._volume:
                    once_open()
                    self.verify(any_loss=salvage)
        finally:
            self.model, self._volume = model, None
        if self.enclosure.changes != changes:
            raise Breach("a read-only opening wrote to a member")

    def close(self) -> None:
        self.log("close")
        with self.guarded():
            self.volume.close()
            self.model.flush()
            self.tap.forget_records()
        self.stop(power_lost=self.rng.random() < 0.5)

    def stop(self, power_lost: bool) -> None:
        """End the process without a word to the engine."""
        self.log("power off" if power_lost else "process ends")
        if self._volume is not None:
            repaired = self._volume.stats()["repaired_sectors"]
            self.counts["repaired", "segment parity"] += repaired["segment"]
            self.counts["repaired", "stripe parity"] += repaired["stripe"]
            self.counts["repaired", "metadata copies"] += repaired["metadata"]
        self._volume, self._unflushed = None, []
        self.enclosure.restart(power_lost)
        self.model.crash()

    def write(self, offset: int, data: bytes) -> None:
        self.log(f"write {len(data)} at {offset}: {data[:4].hex()}")
        self._change(offset, data, lambda: self.volume.write(offset, data))

    def discard(self, offset: int, length: int) -> None:
        self.log(f"discard {length} at {offset}")
        self._change(offset, bytes(length), lambda: self.volume.discard(offset, length))

    def flush(self) -> None:
        self.log("flush")
        with self.guarded():
            self.volume.flush()
            self.model.flush()
            self.known_lost, self._unflushed = self.known_lost.minus(self._unflushed), []
            self.observe()

    def read(self, offset: int, length: int, any_loss: bool = False) -> list[Range]:
        """Check all of a range that can be read, and return the rest."""
        self.log(f"read {length} at {offset}")
        with self.guarded():
            try:
                quick = self.volume.try_read(offset, length) if self.rng.random() < 0.2 else None
                data = self.volume.read(offset, length) if quick is None else bytes(quick)
            except DataLostError as error:
                lost = error.ranges
            else:
                if len(data) != length:
                    raise Breach(f"a read of {length} bytes returned {len(data)}")
                self.model.check(offset, data)
                return []
            self.log(f"  lost: {lost}")
            if not any_loss:
                self._check_loss(lost)
            rest = Ranges([(offset, length)]).minus(lost).items
            return lost + [more for part in rest for more in self.read(*part, any_loss)]
        raise Breach("a full host failed a read")

    def verify(self, any_loss: bool = False) -> list[Range]:
        """Read every row in use, and return what is lost."""
        used = self.used.within(0, self.volume.size) if any_loss else self.used.items
        return [lost for part in used for lost in self.read(*part, any_loss)]

    def verify_listed(self) -> list[Range]:
        """Read what is listed as lost. A reshape widens rows, so not all of it is in use."""
        return [lost for part in self.listed_lost().items for lost in self.read(*part)]

    def some_offset(self) -> int:
        """One that is in use."""
        (part,) = self.rng.choices(self.used.items, [length for _, length in self.used.items])
        return part[0] + self.rng.randrange(part[1])

    def listed_lost(self) -> Ranges:
        return Ranges((r["offset"], r["length"]) for r in self.volume.status()["lost"])

    def observe(self) -> None:
        """Bring the budget up to date, and hold what the array says against it."""
        status = self.volume.status()
        if status["state"] == "failed":  # a halt that the call itself did not report
            raise ArrayFailedError(str(status["problem"]))
        self.budget.check_members(status)
        if not self.enclosure.fullness:  # or else the labels may lag behind
            self.budget.observe()
        if not self.tap.is_reshaping and (size := self.geometry.size_bytes) > self._size:
            row = min(self.geometry.row_bytes, size - self._size)
            self.used, self._size = self.used.plus([(self._size, row), (size - row, row)]), size

    def _change(self, offset: int, data: bytes, request: Callable[[], None]) -> None:
        acknowledged = False
        try:
            with self.guarded():
                request()
                acknowledged = True
                self._unflushed.append((offset, len(data)))
        finally:
            self.model.write(offset, data, acknowledged)

    def _check_loss(self, lost: list[Range]) -> None:
        self.counts["outcomes", "reads refused on lost ranges"] += 1
        if not self.budget.may_lose and (fresh := Ranges(lost).minus(self.known_lost.items).items):
            raise Breach(f"data was lost inside the fault budget: (offset, length) {fresh}")
        can_list = not (self.volume.read_only or self.enclosure.fullness)
        if can_list and Ranges(lost).minus(self.listed_lost().items).items:
            raise Breach(f"a read failed on ranges that are not listed as lost: {lost}")

    def _options(self) -> Options:
        return replace(self.scenario.options, rng=self.rng, on_event=self._hear)

    def _hear(self, event: Event) -> None:
        self.log(f"  {event['kind']}: {event['message']}")
        self.events.append(event)
