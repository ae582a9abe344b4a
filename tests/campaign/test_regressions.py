"""Faults that the campaign found in the engine, each cut down to a short script."""

import errno

import pytest

from idrfaults.campaign.disks import Crash, MemoryDisk
from idrfaults.campaign.medium import Write
from idrstore.engine.journal.facts import write_facts
from idrstore.engine.journal.journal import Journal
from idrstore.engine.members.tagpages import TagPages
from idrstore.errors import ArrayFailedError, DataLostError, Error
from idrstore.layout.geometry import Geometry
from idrstore.ondisk.regions import label_offsets
from tests.support.cli import run
from tests.support.memory import Unlucky, filled, opened, rig_for, unplug

RAID5 = Geometry(4, 2, 1, "ipc", 4, 2)
MIRROR = Geometry(3, 2, 2, "ipc", 4, 2)


def states(volume):
    return [member["state"] for member in volume.status()["members"]]


def no_space():
    return OSError(errno.ENOSPC, "No space left on device")


def failing_labels(patch, name, landed_bytes):
    """Label writes to one disk get so far into its cache, and then find the host full."""
    write = MemoryDisk.write

    def fail(disk, requests, durable=False):
        if disk.name != name or requests[0][0] not in label_offsets(disk.size_bytes):
            return write(disk, requests, durable)
        for offset, page in requests:
            disk._medium.accept(Write(offset, page[:landed_bytes], durable=landed_bytes < 4096))
        raise no_space()

    patch.setattr(MemoryDisk, "write", fail)


@pytest.mark.parametrize("landed_bytes", [(512, 512), (512, 4096, 512)], ids=["torn", "unsynced"])
def test_failed_label_writes_in_a_row_leave_a_member_its_label(landed_bytes, version):
    rig, data = filled(RAID5, version=version)
    for landed in landed_bytes:
        rig.stop(power_lost=False)
        with pytest.MonkeyPatch.context() as patch:
            failing_labels(patch, "disk2", landed)
            with pytest.raises(OSError, match="No space"):
                opened(rig.enclosure)
    rig.enclosure.rng = Unlucky(0)
    rig.stop(power_lost=True)
    volume = opened(rig.enclosure)
    assert states(volume) == ["active"] * 4
    assert volume.read(0, volume.size) == data


def session(enclosure, present, action):
    for medium in enclosure.media.values():
        medium.plugged = medium.name in [f"disk{number}" for number in present]
    with opened(enclosure) as volume:
        return action(volume)


def test_a_member_that_left_a_degraded_array_long_ago_has_not_diverged(version):
    rig, _ = filled(MIRROR, version=version)
    rig.close()
    session(rig.enclosure, [0, 1], lambda volume: volume.write(0, b"old"))
    session(rig.enclosure, [1, 2], lambda volume: volume.rebuild())
    session(rig.enclosure, [2], lambda volume: volume.write(0, b"new"))
    session(rig.enclosure, [0, 2], lambda volume: volume.rebuild())
    assert session(rig.enclosure, [0], lambda volume: volume.read(0, 3)) == b"new"


def test_halves_that_each_took_one_write_before_a_crash_have_diverged(version):
    rig, _ = filled(Geometry(2, 2, 1, "ipc", 4, 2), version=version)
    rig.close()
    for absent in (0, 1):
        unplug(rig.enclosure, [absent])
        volume = opened(rig.enclosure)
        volume.write(0, bytes([absent]))
        volume.flush()
        rig.stop(power_lost=True)
        rig.media[f"disk{absent}"].plugged = True
    with pytest.raises(ArrayFailedError, match="diverged"):
        opened(rig.enclosure)


def test_writes_that_a_full_host_dropped_are_read_from_the_journal(monkeypatch, version):
    rig, _ = filled(Geometry(4, 2, 1, "none", 4, 0), version=version)
    data = rig.rng.randbytes(rig.geometry.row_bytes)
    rig.volume.write(0, data)
    rig.volume.flush()

    def drop_and_fail(disk):
        disk._medium.lose_cache(Unlucky())
        raise no_space()

    with monkeypatch.context() as patch:
        patch.setattr(MemoryDisk, "sync", drop_and_fail)
        with pytest.raises(OSError, match="No space"):
            rig.volume.scrub()
        assert rig.volume.read(0, len(data)) == data
    rig.volume.close()
    assert opened(rig.enclosure).read(0, len(data)) == data


def test_a_replacement_that_cannot_be_read_is_named(version):
    rig, _ = filled(RAID5, version=version)
    rig.enclosure.provide(0, rig.scenario.regions.member_bytes, "used", False).close()
    rig.media["used"].make_unreadable(20480, 512)
    with pytest.raises(Error, match=r"cannot read used: .* use another disk"):
        rig.volume.replace(0, "used")


def test_salvage_from_a_member_with_no_strip_in_a_new_row_does_not_give_zeros(version):
    rig = rig_for(Geometry(3, 1, 1, "ipc", 4, 2, sparing="hot"), version=version)
    rig.write(0, b"flushed")
    rig.flush()
    rig.stop(power_lost=True)
    unplug(rig.enclosure, [0, 1])
    with pytest.raises(DataLostError):
        opened(rig.enclosure, salvage=True).read(0, 7)


@pytest.mark.parametrize("sparing", ["hot", "distributed", "parity"])
def test_a_restoration_does_not_move_rows_onto_a_member_that_has_just_failed(sparing, version):
    rig, data = filled(Geometry(4, 4, 1, "ipc", 4, 2, sparing=sparing), version=version)
    volume = rig.volume
    volume.fail(1)
    volume.rebuild()
    volume.fail(0)  # critical, with slot 1 in the spare space

    def fail_the_new_member(done, total):
        if rig.events[-1]["kind"] == "restoring-started":
            rig.media["disk4"].fault = "write error"

    with pytest.raises(ArrayFailedError, match="slot 1 failed"):
        volume.replace(1, progress=fail_the_new_member)
    rig.stop(power_lost=True)
    assert opened(rig.enclosure).read(0, len(data)) == data


def test_salvage_does_not_pass_over_a_destroyed_transaction_in_silence(tmp_path, version):
    rig = rig_for(Geometry(2, 2, 1, "ipc", 4, 2), version=version)
    rig.volume.fail(1)
    for offset in (0, rig.geometry.row_bytes):
        rig.volume.write(offset, b"flushed")
        rig.volume.flush()
    rig.stop(power_lost=True)
    rig.media["disk0"].make_unreadable(rig.scenario.regions.journal_offset_bytes, 4096)
    with pytest.raises(ArrayFailedError, match="vanished"):
        opened(rig.enclosure, salvage=True)
    array, copy = tmp_path / "array", tmp_path / "copy"
    array.mkdir()
    (array / "disk0.img").write_bytes(rig.media["disk0"].image())
    assert "out of date" in run("export", array, copy, "--salvage", status=4).stderr
    assert copy.read_bytes().startswith(b"flushed", rig.geometry.row_bytes)


@pytest.mark.parametrize(("codec", "segment_parity"), [("spc", 1), ("ipc", 2), ("rs", 2)])
def test_tags_whose_update_was_lost_do_not_vouch_for_a_stale_member(codec, segment_parity):
    rig, _ = filled(Geometry(2, 1, 1, codec, 4, segment_parity), version=1)
    rig.close()
    survivor, regions = rig.media["disk0"], rig.scenario.regions
    before = survivor.image()
    rig.open()
    rig.volume.fail(1)
    rig.write(0, rig.rng.randbytes(rig.geometry.size_bytes))
    rig.close()
    for offset in regions.tables[b"tags"].offsets_bytes:
        survivor.corrupt(offset, before[offset : offset + 4096])
    survivor.host.clear()
    with pytest.raises(DataLostError):
        opened(rig.enclosure, read_only=True).read(0, 512)


@pytest.mark.parametrize("crashes", [1, 2, 3])
@pytest.mark.parametrize("earlier", [0, 53, 300], ids="after {} crashes".format)
@pytest.mark.parametrize("reopened", [False, True], ids=["at once", "after a clean close"])
@pytest.mark.parametrize("in_use", [False, True], ids=["new page", "page in use"])
def test_an_interrupted_first_write_cannot_pass_for_a_later_one(crashes, earlier, reopened, in_use):
    rig, size = rig_for(RAID5, version=2), RAID5.row_bytes
    rig.volume._array.roster.interruptions = earlier
    rig.volume.scrub()  # which stores the count
    rig.close()
    rig.open()
    if in_use:
        rig.write(size, b"neighbour")
        rig.close()
        rig.open()

    def crash(*args):
        raise Crash

    for _ in range(crashes):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Journal, "_record", crash)  # the strips and tags are synced by then
            patch.setattr(Journal, "postpone", crash)
            with pytest.raises(Crash), rig.volume as volume:
                volume.write(0, rig.rng.randbytes(size))
        rig.stop(power_lost=True)
        rig.open()
    if reopened:
        rig.close()
        rig.open()
    data = rig.rng.randbytes(size)
    rig.media["disk1"].fault = "lost batch of writes"
    rig.write(0, data)
    rig.close()
    rig.stop(power_lost=True)
    assert rig.enclosure.fired["lost batch of writes"] == 1
    assert opened(rig.enclosure).read(0, size) == data


def test_after_a_crash_new_rows_and_members_are_written_without_reading_their_tags():
    rig = rig_for(RAID5, version=2)
    rig.volume._array.journal.checkpoint()
    rig.stop(power_lost=True)
    rig.open()
    assert rig.volume._array.roster.label.interruptions == 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TagPages, "look_ahead", lambda *_: pytest.fail("that costs a disk a turn"))
        rig.write(0, b"x" * RAID5.row_bytes)
        rig.volume.flush()
        rig.volume.fail(1)
        rig.volume.replace(1)
    assert rig.volume.status()["state"] == "healthy"


def test_a_discard_that_reached_only_an_absent_member_does_not_come_back(version):
    rig, data = filled(RAID5, version=version)
    rig.close()
    rig.open()

    def crash_after_the_map(member, changes):
        write_facts(member, changes)
        if any(table.kind == b"written" and pages for table, pages in changes):
            member.sync()
            raise Crash

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("idrstore.engine.journal.journal.write_facts", crash_after_the_map)
        with pytest.raises(Crash):
            rig.volume.discard(0, len(data))
    rig.stop(power_lost=True)
    for present in [1, 2, 3], [0, 1, 2, 3]:
        assert session(rig.enclosure, present, lambda volume: volume.read(0, len(data))) == data


def test_a_scrub_heals_from_the_hosts_cache_what_the_medium_has_lost(version):
    rig, data = filled(RAID5, version=version)
    rig.close()
    volume = opened(rig.enclosure)
    assert volume.read(0, volume.size) == data
    roster = volume._array.roster
    for slot in roster.layout_of(0).data_slots[:2]:
        start = roster.atlas.areas[0].offset_of(0)
        rig.media[f"disk{slot}"].make_unreadable(start, RAID5.segment_bytes)
    assert volume.scrub()["lost"] == []
    volume.close()
    rig.enclosure.restart(power_lost=True)
    assert opened(rig.enclosure).read(0, len(data)) == data


@pytest.mark.parametrize("strip", [0, 3], ids=["data", "parity"])
def test_noise_under_tags_that_are_shown_to_be_old_is_mended(strip):
    geometry = Geometry(4, 2, 1, "none", 8, 0)
    rig, _ = filled(geometry, version=1)
    roster = rig.volume._array.roster
    medium = rig.media[f"disk{roster.layout_of(0).stripes[0].slots[strip]}"]
    rig.close()
    old_tags = {at: medium.contents.read(at, 4096) for at in roster.regions.rows.tag_offsets(0)}
    data = rig.rng.randbytes(geometry.row_bytes)
    with opened(rig.enclosure) as volume:
        volume.write(0, data)
    for offset, page in old_tags.items():
        medium.corrupt(offset, bytes(page))
    medium.corrupt(roster.regions.sector_offset_bytes(0), b"noise")
    rig.enclosure.restart(power_lost=True)
    with opened(rig.enclosure) as volume:
        assert [volume.scrub()["bad_sectors"] for _ in range(2)] == [8, 0]
        assert volume.read(0, len(data)) == data
