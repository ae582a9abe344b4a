"""After an interruption, one lost write of sectors with their tags must still be noticed."""

import itertools
import random
from contextlib import contextmanager, suppress
from functools import partial

import pytest

from idrfaults.campaign.disks import Crash, MemoryDisk, MemoryEnclosure
from idrstore.engine.creation import create_volume
from idrstore.engine.options import Options
from idrstore.errors import DataLostError
from idrstore.layout.geometry import Geometry
from idrstore.ondisk.label import decode
from tests.support.memory import opened, unplug

RAID5 = Geometry(4, 4, 1, "ipc", 4, 2)


def written(geometry, rows, **options):
    disks = MemoryEnclosure(random.Random(1))
    with create_volume(disks, geometry, Options(threads=False, rng=disks.rng), **options) as volume:
        volume.write(0, b"o" * rows * geometry.row_bytes)
    return disks


def plug(disks, slot):
    medium = disks.media[f"disk{slot}"]
    medium.plugged, medium.size_bytes = True, max(m.size_bytes for m in disks.media.values())


def killed_at_every_boundary(disks, work):
    for countdown in itertools.count():
        copy = disks.clone(random.Random(2))
        copy.countdown = countdown
        try:
            volume = opened(copy)
            work(volume)
            volume.close()
        except Crash:
            copy.restart(power_lost=False)
            yield copy
        else:
            assert countdown
            return


@contextmanager
def losing_one_write(name, spans):
    """The first batch that reaches into these (offset, length) of a disk never arrives."""
    write, lost = MemoryDisk._write, []

    def lose(disk, requests, durable, direct):
        hit = any(0 <= request[0] - at < size for request in requests for at, size in spans)
        if hit and disk.name == name and not lost:
            lost.append(requests)
        else:
            write(disk, requests, durable, direct)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MemoryDisk, "_write", lose)
        yield
    assert lost


def stream(volume, offset, data):
    """As the background commits many first writes: with no record, until the next checkpoint."""
    array = volume._array
    for member in array.roster.live:
        member.tags_of(array.roster.atlas.areas[0]).get(0)
    write_first = array.committer.write_first
    array.committer.write_first = lambda *args, **_: write_first(*args, may_postpone=True)
    volume.write(offset, data)
    array.writer.pipeline.drain()


def before_a_stream():
    return written(RAID5, 1), partial(
        stream, offset=RAID5.row_bytes, data=b"s" * 3 * RAID5.row_bytes
    )


def before_sparing():
    disks = written(Geometry(6, 6, 2, "ipc", 4, 2, sparing="distributed"), 6)
    unplug(disks, [0])
    return disks, lambda volume: volume.rebuild()


def before_a_repair_of_tags():
    disks = written(Geometry(4, 4, 1, "ipc", 128, 8), 4)
    with opened(disks) as volume:
        roster = volume._array.roster
        for offset in roster.regions.rows.tag_offsets(0):
            disks.media[f"disk{roster.layout_of(0).data_slots[0]}"].corrupt(offset, b"x" * 512)
    disks.restart(power_lost=True)
    return disks, lambda volume: volume.read(0, 512)


@pytest.mark.parametrize("scene", [before_a_stream, before_sparing, before_a_repair_of_tags])
def test_a_page_that_was_left_ahead_of_its_table_cannot_pass_for_a_later_one(scene):
    for disks in killed_at_every_boundary(*scene()):
        with opened(disks) as volume:
            volume.read(0, 512)  # finishes a repair, which would otherwise count as a second fault
            roster = volume._array.roster
            slots = roster.layout_of(0).data_slots
            holders = [(strip, roster.holder(slot, 0)) for strip, slot in enumerate(slots)]
        for strip, member in [(strip, member) for strip, member in holders if member]:
            copy, offset = disks.clone(random.Random(3)), strip * roster.geometry.strip_bytes
            with losing_one_write(member.name, roster.regions.rows.spans), opened(copy) as volume:
                volume.write(offset, b"n" * 512)
            assert opened(copy).read(offset, 512) == b"n" * 512


def test_a_lost_stream_brings_back_nothing_that_was_discarded():
    disks = written(RAID5, 4, preallocate=True)
    with opened(disks) as volume:
        volume.discard(0, volume.size)

    def work(volume):
        with losing_one_write("disk3", volume._array.roster.regions.rows.spans):
            stream(volume, 0, b"s" * volume.size)

    for copy in killed_at_every_boundary(disks, work):
        assert b"o" not in opened(copy).read(0, RAID5.size_bytes)


def test_a_member_taken_back_by_force_gives_no_old_bytes_though_it_loses_their_erasure():
    disks = written(RAID5, 4)
    opened(disks)._array.journal.checkpoint()
    disks.restart(power_lost=False)
    with opened(disks) as volume:
        spans = volume._array.roster.regions.rows.spans
        volume.write(0, b"o" * volume.size)
        volume.flush()
        unplug(disks, [1])
        volume.write(0, b"n" * volume.size)
    plug(disks, 1)
    unplug(disks, [0])
    with losing_one_write("disk1", spans):
        opened(disks, force=True).close()
    volume, found = opened(disks), set()
    volume.scrub()
    for offset in range(0, volume.size, 512):
        with suppress(DataLostError):
            found.update(volume.read(offset, 512))
    assert found == set(b"n")


def maps_salt_of(medium):
    sides = (decode(medium.contents.read(offset, 4096)).label for offset in (0, 4096))
    return max(sides, key=lambda label: label.rank).regions.maps_salt


def test_a_member_that_alone_saw_another_growth_keeps_none_of_its_tags():
    disks, size = written(RAID5, 4), RAID5.size_bytes
    for _ in range(12):
        with opened(disks) as volume:
            volume.write(0, b"o" * size)
    disks = next(
        copy
        for copy in killed_at_every_boundary(disks, lambda volume: volume.reshape(size=2 * size))
        if list(map(maps_salt_of, copy.media.values())) == [1, 0, 0, 0]
    )
    unplug(disks, [0])
    with opened(disks) as volume:
        volume.reshape(size=3000 * size)
        volume.write(0, b"n" * size)
        spans = volume._array.roster.regions.rows.spans
    plug(disks, 0)
    with losing_one_write("disk0", spans), opened(disks) as volume:
        volume.rebuild()
    assert opened(disks).read(0, size) == b"n" * size


@pytest.mark.parametrize("absent_once", [False, True])
def test_a_member_whose_change_of_uuid_was_cut_off_still_comes_back(absent_once):
    disks = written(RAID5, 0)
    unplug(disks, [1])
    with opened(disks) as volume:
        volume.write(0, b"o" * RAID5.size_bytes)
        volume.reshape(size=2 * volume.size)
    plug(disks, 1)
    for copy in killed_at_every_boundary(disks, lambda volume: volume.rebuild()):
        if absent_once:
            unplug(copy, [1])
            opened(copy).close()
            plug(copy, 1)
        with opened(copy) as volume:
            volume.rebuild()
            assert volume.status()["state"] == "healthy"
        unplug(copy, [0])
        assert opened(copy).read(0, RAID5.size_bytes) == b"o" * RAID5.size_bytes


def test_a_map_that_only_an_absentee_got_cannot_outlive_later_writes():
    size = RAID5.size_bytes
    for disks in killed_at_every_boundary(
        written(RAID5, 4), lambda volume: volume.discard(0, size)
    ):
        unplug(disks, [0])
        with opened(disks) as volume:
            volume.write(0, b"n" * size)
            offset = volume._array.roster.regions.tables[b"written"].offsets_bytes[0]
        plug(disks, 0)
        with losing_one_write("disk0", [(offset, 1)]), opened(disks) as volume:
            volume.rebuild()
        assert opened(disks).read(0, size) == b"n" * size
