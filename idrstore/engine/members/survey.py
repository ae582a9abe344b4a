"""Reading the labels of disks that may or may not be members."""

from collections.abc import Sequence
from dataclasses import dataclass

from idrstore.disks.counted import CountedDisk, Counters, is_not_about_sectors, new_counters
from idrstore.disks.disk import Disk, DiskGoneError
from idrstore.engine.members.assembly import UNREADABLE, Candidate, judge_pages
from idrstore.engine.members.dispatch import Dispatcher
from idrstore.engine.members.member import reason_of
from idrstore.errors import Error, refuse_member
from idrstore.ondisk.cells import PAGE_BYTES
from idrstore.ondisk.regions import INNER_LABEL_OFFSETS, LEASE_OFFSET_BYTES, label_offsets

_INSPECTED_BYTES = 1 << 20


@dataclass(frozen=True)
class Surveyed:
    disk: Disk
    candidate: Candidate
    counters: Counters


def survey(disks: Sequence[Disk], dispatcher: Dispatcher) -> list[Surveyed]:
    found: dict[Disk, Surveyed] = {}

    def examine(disk: Disk) -> None:
        counters = new_counters()
        found[disk] = Surveyed(disk, read_candidate(CountedDisk(disk, counters, ())), counters)

    for error in dispatcher.run(examine, disks).values():
        raise error
    return [found[disk] for disk in disks]


def read_candidate(io: CountedDisk) -> Candidate:
    name, size_bytes = io.disk.name, io.disk.size_bytes
    if size_bytes < PAGE_BYTES:
        problem = "is truncated: too short for a label" if size_bytes else "is blank"
        return Candidate(name, size_bytes, None, problem)
    outer, pages = label_offsets(size_bytes), {}
    inner = [offset for offset in INNER_LABEL_OFFSETS if offset < outer[1]]
    try:
        for offset in sorted({*outer, *inner}):
            pages[offset] = _read_page(io, offset)
        # A page that fails twice, with others read in between, is not a passing fault.
        for offset in [offset for offset, page in pages.items() if page is None]:
            pages[offset] = _read_page(io, offset)
    except DiskGoneError as error:
        return Candidate(name, size_bytes, None, f"{UNREADABLE}: {reason_of(error)}")
    return judge_pages(name, size_bytes, [pages[at] for at in outer], [pages[at] for at in inner])


def _read_page(io: CountedDisk, offset_bytes: int) -> bytes | None:
    page = bytearray(PAGE_BYTES)
    try:
        if 0 <= offset_bytes <= io.disk.size_bytes - PAGE_BYTES:
            io.read("label", [(offset_bytes, page)], "medium")
    except OSError as error:
        if is_not_about_sectors(error):
            raise
        return None
    return bytes(page)


def refuse_aliases(disks: Sequence[Disk]) -> None:
    """Raise if two disks that are about to be overwritten are one, as two URIs can be."""
    marks = {index.to_bytes(8) * (PAGE_BYTES // 8): disk for index, disk in enumerate(disks, 1)}
    try:
        for mark, disk in marks.items():
            disk.write([(LEASE_OFFSET_BYTES, mark)], durable=True)
        for disk in disks:
            page = bytearray(PAGE_BYTES)
            disk.read([(LEASE_OFFSET_BYTES, page)])
            if (other := marks.get(bytes(page), disk)) is not disk:
                raise Error(
                    f"{disk.name} and {other.name} are the same disk; give each slot its own"
                )
    finally:
        for disk in disks:
            disk.write([(LEASE_OFFSET_BYTES, bytes(PAGE_BYTES))])


def refuse_unless_blank(surveyed: Surveyed) -> None:
    """Raise if a disk about to become a member seems to hold anything."""
    disk = surveyed.disk
    if surveyed.candidate.found:
        raise refuse_member(disk.name)
    size = disk.size_bytes - disk.size_bytes % PAGE_BYTES
    if not size:
        return
    ends = [bytearray(min(size, _INSPECTED_BYTES)) for _ in range(2)]
    try:
        CountedDisk(disk, surveyed.counters, ()).read(
            "label", [(0, ends[0]), (size - len(ends[1]), ends[1])]
        )
    except OSError as error:
        raise Error(f"cannot read {disk.name}: {reason_of(error)}; use another disk") from error
    if any(end != bytes(len(end)) for end in ends):
        raise Error(f"{disk.name} is not empty; use --force to overwrite it")
