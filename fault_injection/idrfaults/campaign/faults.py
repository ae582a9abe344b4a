"""The faults of a run. Each tells the budget what it did, and a careful run stays inside it."""

from collections.abc import Callable

from idrfaults.campaign.medium import LIES, SECTOR_BYTES, Fault, Medium
from idrfaults.campaign.rig import Rig
from idrstore.ondisk.cells import PAGE_BYTES
from idrstore.ondisk.regions import INNER_LABEL_OFFSETS, Regions

DESTRUCTION_CHANCE = 0.05
"""Of a transaction, at each stop of a reckless run. It is low, since that ends the run."""

_MOST_DELAY: dict[Fault, int] = {
    "write error": 12,
    "lasting write error": 12,
    "sync error": 3,
    "outage": 30,
    "unplugged": 30,
}


def _metadata_of(regions: Regions, row: int, end: int) -> list[tuple[int, int]]:
    """Places for a burst, as (start, end): all the metadata, and where it is busiest."""
    journal, log = regions.journal_offset_bytes, regions.log_offset_bytes
    busy_bytes = 8 * regions.geometry.sector_bytes
    tags = regions.rows.tag_offsets(row // regions.rows.rows_per_page)
    places = [
        (0, 3 * PAGE_BYTES),
        (end - 2 * PAGE_BYTES, end),
        *((at, at + PAGE_BYTES) for at in tags),
    ]
    places += [(start, start + size) for start, size in regions.metadata_spans]
    places += [(journal, log), *[(journal, journal + busy_bytes)] * 2]
    if regions.log_bytes:
        places += [
            (INNER_LABEL_OFFSETS[0], journal),
            (log, log + regions.log_bytes),
            (log, log + busy_bytes),
        ]
    return places


class Faults:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._rng, self._budget = rig, rig.rng, rig.budget
        self._copies: dict[str, tuple[Medium, int]] = {}

    def while_running(self) -> None:
        self._one_of(
            {
                self.burst: 6,
                self.failing_member: 4,
                self.lying_member: 2,
                self._read_error: 1,
                self._plug_in: 2,
                self._fill_or_free_host: 2,
                self._take_copy: 1,
            }
        )

    def while_stopped(self) -> None:
        for medium in self._rig.media.values():
            if medium.fault == "read error":
                medium.fault = None
        if self._rig.enclosure.fullness and self._rng.random() < 0.5:
            self._fill_or_free_host()
        if self._rng.random() < 0.4:
            self._plug_in()
        if self._rig.scenario.reckless and self._rng.random() < DESTRUCTION_CHANCE:
            self._destroy_transaction()
        while self._rng.random() < 0.5:
            self._one_of(
                {
                    self.burst: 5,
                    self._unplug: 5,
                    self._swap_absentee: 2,
                    self.failing_member: 1,
                    self._take_copy: 3,
                    self._put_copy_back: 4,
                }
            )

    def calm(self) -> None:
        """Bring every disk back, call off the faults that have not struck, and make room."""
        self._rig.log("all disks are plugged in and well")
        self._rig.enclosure.fullness = 0
        for medium in self._rig.media.values():
            self._reconnect(medium)
            medium.fault, medium.outage = None, 0
            for offset in medium.dead:  # they stay unreadable, but a write now cures them
                medium.make_unreadable(offset, SECTOR_BYTES)
            medium.dead.clear()

    def _one_of(self, weights: dict[Callable[[], None], int]) -> None:
        self._rng.choices(list(weights), list(weights.values()))[0]()

    def _victim(self) -> Medium:
        return self._rng.choice([m for m in self._rig.media.values() if m.enrolled])

    def _affordable(self, medium: Medium) -> bool:
        return self._rig.scenario.reckless or self._budget.fits([medium.slot])

    def _may_leave(self, medium: Medium) -> bool:
        """With nothing wounded, one member too many costs only a refusal until it is back."""
        harmless = not self._budget.wounded and self._rng.random() < 0.15
        return self._budget.leaves_witness([medium.slot]) and (harmless or self._affordable(medium))

    def _report(self, kind: str, detail: str) -> None:
        self._rig.log(f"FAULT {kind}: {detail}")
        self._rig.counts["injected", kind] += 1

    def burst(self, volume_offset: int | None = None) -> None:
        """Damage a run of sectors of one disk: in the row of a given byte, or anywhere."""
        rig, rng, medium = self._rig, self._rng, self._victim()
        regions, row = rig.tap.row_of(rig.some_offset() if volume_offset is None else volume_offset)
        geometry, size = regions.geometry, regions.geometry.sector_bytes
        most = geometry.segment_parity
        sectors = rng.choice((most, most, rng.randint(0, most), rng.randint(1, 3 * most + 8))) or 1
        if volume_offset is None and rng.random() < 0.7:
            start, end = rng.choice(_metadata_of(regions, row, medium.size_bytes))
        else:
            start = regions.sector_offset_bytes(row)
            end = start + geometry.segment_bytes
        length = sectors * size
        offset = (rng.randrange(start, end) // size - rng.randrange(sectors)) * size
        offset = max(0, min(offset, medium.size_bytes - length))
        lasting = rng.random() < 0.02
        free = not lasting and self._budget.is_free(medium, offset, length)
        if not (free or self._affordable(medium)):
            return
        damage = "unreadable" if lasting or rng.random() < 0.5 else rng.choice(("noise", "zeros"))
        if damage == "unreadable":
            medium.make_unreadable(offset, length, lasting)
        else:
            medium.corrupt(offset, rng.randbytes(length) if damage == "noise" else bytes(length))
        self._budget.burst(medium, offset, length)
        self._excuse_rows_with_loss(offset, length)
        kind = "lasting burst" if lasting else "short burst" if free else "long or repeated burst"
        self._report(kind, f"{length} bytes of {damage} at {offset} of {medium.name}")

    def _excuse_rows_with_loss(self, offset_bytes: int, length_bytes: int) -> None:
        """Segment parity covers neither a lost sector's neighbours nor a shadow."""
        rig = self._rig
        for regions in rig.tap.layouts:
            size = regions.geometry.row_bytes
            rows = [(row * size, size) for row in regions.rows.rows_in(offset_bytes, length_bytes)]
            rig.known_lost = rig.known_lost.plus([r for r in rows if rig.known_lost.within(*r)])

    def _destroy_transaction(self) -> None:
        """Zero every record of a transaction that later ones prove to have committed."""
        if records := self._rig.tap.earlier_transactions():
            for medium, offset, length in self._rng.choice(records):
                medium.corrupt(offset, bytes(length))
                medium.host.clear()
                self._budget.burst(medium, offset, length)
            self._report("transaction destroyed", "on every member")

    def _arm(self, medium: Medium, fault: Fault, most_delay: int) -> None:
        medium.fault, medium.fault_delay = fault, self._rng.randrange(most_delay)
        self._rig.log(f"FAULT {fault}: {medium.name}, after {medium.fault_delay} requests")

    def failing_member(self) -> None:
        medium = self._victim()
        if medium.fault is None and self._may_leave(medium):
            (fault,) = self._rng.choices(list(_MOST_DELAY), (3, 1, 3, 4, 4))
            if medium.plugged:
                medium.mute = self._rng.random() < 0.5
            self._arm(medium, fault, _MOST_DELAY[fault])
            self._take_out(medium)

    def outage(self) -> None:
        """Some disks give EIO for a while from their next request on, as in a bus reset."""
        requests = self._rng.choice((2, 10, 40, 200, 1000))
        for medium in [m for m in self._rig.media.values() if m.held and m.fault is None]:
            affordable = not self._budget.wounded or self._affordable(medium)
            if affordable and self._budget.leaves_witness([medium.slot]):
                medium.outage = requests
                self._report("outage", f"{medium.name}, for {requests} requests")
                self._take_out(medium)
                medium.host.clear()

    def lying_member(self, fault: Fault | None = None, most_delay: int = 10) -> None:
        # One lie at a time: several could take a write and all that would expose its loss.
        medium = self._victim()
        if medium.fault or medium.name in self._budget.wounded or not self._affordable(medium):
            return
        self._arm(medium, fault or self._rng.choice(LIES), most_delay)
        self._budget.wound(medium)

    def _read_error(self) -> None:
        medium = self._victim()
        if medium.fault is None and not medium.mangled:
            self._arm(medium, "read error", 5)

    def _unplug(self) -> None:
        medium = self._victim()
        if medium.plugged and self._may_leave(medium):
            medium.plugged, medium.mute = False, self._rng.random() < 0.3
            medium.lose_cache(self._rng, host_too=False)
            self._take_out(medium)
            self._report("member absent at start", medium.name)

    def _swap_absentee(self) -> None:
        self._plug_in()
        self._unplug()

    def _take_out(self, medium: Medium) -> None:
        if medium.slot == self._budget.spared:
            self._budget.unspare()
        self._budget.take_out(medium.slot)

    def _plug_in(self) -> None:
        if absent := [m for m in self._rig.media.values() if not m.plugged]:
            medium = self._rng.choice(absent)
            self._reconnect(medium)
            self._report("member returns", medium.name)

    def _reconnect(self, medium: Medium) -> None:
        """A disk that lost its power comes back as a new device, which no old handle reaches."""
        if not medium.plugged:
            medium.plugged = True
            medium.host.clear()
            self._rig.enclosure.sever(medium.name)

    def _fill_or_free_host(self) -> None:
        enclosure = self._rig.enclosure
        if enclosure.fullness or self._rng.random() < 0.5:
            enclosure.fullness = 0 if enclosure.fullness else self._rng.choice((0.03, 0.2, 1))
            self._budget.injections += 1
            self._rig.log(f"FAULT full host: {enclosure.fullness:.0%} of requests")

    def _take_copy(self) -> None:
        medium = self._victim()
        copy = medium.clone()
        self._copies[medium.name] = copy, self._rig.tap.epochs
        copy.sync()
        copy.plugged, copy.fault, copy.outage = True, None, 0
        self._rig.log(f"copy {medium.name}")

    def _put_copy_back(self) -> None:
        if not self._copies:
            return
        copy, epochs = self._copies.pop(self._rng.choice(list(self._copies)))
        present = self._rig.media[copy.name]
        witnessed = self._budget.leaves_witness([present.slot])
        if present.enrolled and witnessed and self._affordable(present):
            self._rig.media[copy.name] = copy
            if self._rig.tap.epochs == epochs:  # it may pass for current, and lack records
                copy.mangled = [(0, copy.size_bytes)]
            self._take_out(copy)
            self._budget.wound(copy)
            self._report("old copy put back", copy.name)
