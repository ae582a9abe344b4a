"""What keeps disks and callers busy: reading ahead and around, streams, and the throttle."""

import errno
import itertools
import os
import random
import shutil
from dataclasses import replace

import pytest

import idrstore
from idrstore.disks.local._vectorio import EVICT
from idrstore.disks.local.calls import Calls
from idrstore.disks.local.file import FileDisk
from idrstore.engine.arena import Arena
from idrstore.engine.members.dispatch import Dispatcher
from idrstore.engine.read.around import ReadAround
from idrstore.engine.volume import note_cache_above
from idrstore.engine.write import plain
from idrstore.engine.write.throttle import Throttle
from idrstore.layout.geometry import Geometry
from idrstore.ondisk.rows import Group, GroupedRows
from tests.support.members import Subject

MIB = 1 << 20


def spy_on(monkeypatch, name):
    calls, method = [], getattr(FileDisk, name)
    monkeypatch.setattr(FileDisk, name, lambda *args: calls.append(name) or method(*args))
    return calls


@pytest.mark.parametrize("kind", ["small", "under a file system", "large"])
def test_streams_pass_the_hosts_cache_by_where_it_is_of_no_use(tmp_path, monkeypatch, kind):
    if kind == "large":
        monkeypatch.setattr("idrstore.engine.members.roster.LARGE_DISK_BYTES", 0)
    reads, writes = spy_on(monkeypatch, "read_stream"), spy_on(monkeypatch, "write_stream")
    subject = Subject(tmp_path, size=24 * MIB, filled=False)
    with idrstore.open(subject.path) as volume:
        if kind == "under a file system":
            note_cache_above(volume)
        for _ in "first write", "overwrite":
            subject.write(volume, 0, volume.size)
            volume.flush()
            for offset in range(0, 20 * MIB, MIB):
                assert volume.read(offset, MIB) == subject.model[offset : offset + MIB]
        volume.fail(0)
        volume.replace(0)
    assert (bool(reads), bool(writes)) == (kind == "large", kind != "small")
    assert subject.is_intact()


@pytest.mark.parametrize("lost_row", range(7))
def test_a_lost_first_write_is_noticed_however_often_its_tag_page_was_written(tmp_path, lost_row):
    with idrstore.create(tmp_path, disks=4, size=8 * MIB, preallocate=True) as volume:
        roster = volume._array.roster
        size = roster.geometry.row_bytes
        volume.write(0, b"o" * roster.regions.group_bytes)
        volume.flush()
        volume.discard(0, roster.regions.group_bytes)  # the old bytes stay on these disks
        for row in range(lost_row + 1):
            with pytest.MonkeyPatch.context() as patch:
                if row == lost_row:
                    member = roster.holder(roster.layout_of(row).data_slots[0], row)
                    patch.setattr(member.disk, "write", lambda *_: None)
                volume.write(row * size, b"n" * size)
                volume.flush()
    with idrstore.open(tmp_path) as volume:
        assert volume.read(lost_row * size, size) == b"n" * size


def test_a_stream_that_overlaps_a_checkpoint_keeps_clear_of_the_next_writers_versions(tmp_path):
    def version(volume):
        roster = volume._array.roster
        return roster.live[0].tags_of(roster.atlas.areas[0]).disk.versions.get(0)

    with idrstore.create(tmp_path / "array", disks=3, size=8 * MIB) as volume:
        array, each = volume._array, volume._array.roster.each
        area, size = array.roster.atlas.areas[0], array.roster.geometry.row_bytes

        def write_early(row):
            rows = plain.sort_into_rows(area, [(row * size, memoryview(bytes(size)), 1)])
            array.committer.stream(area, rows, [Arena()])

        def overlapped(job, *args):
            if job.__name__ == "store_maps":
                write_early(0)
            each(job, *args)

        volume.write(20 * size, b"this opens an epoch")
        volume.flush()
        with pytest.MonkeyPatch.context() as patch, array.guard.held():
            patch.setattr(array.roster, "each", overlapped)
            array.journal.checkpoint()
        for row in range(1, 6):
            write_early(row)
        highest, crashed = version(volume), shutil.copytree(tmp_path / "array", tmp_path / "copy")
    with idrstore.open(crashed) as volume:
        volume.write(0, b"new")
        volume.flush()
        assert version(volume) > highest


def test_a_stream_with_a_damaged_row_below_it_is_written_behind(tmp_path):
    with idrstore.create(tmp_path, disks=3, size=160 << 30, format=1) as volume:
        roster = volume._array.roster
        size = roster.geometry.row_bytes
        volume.write(0, b"o" * 40 * size)
        volume.flush()
        member = roster.holder(roster.layout_of(0).data_slots[0], 0)
        os.pwrite(member.disk.inner.fd, b"x" * 512, roster.regions.sector_offset_bytes(0))
        volume.write(0, b"n" * 4096)
        volume.write(10 * size, b"n" * 20 * size)
        volume.flush()
        assert volume.read(4095, 2) + volume.read(10 * size - 1, 2) == b"noon"


def test_a_host_that_cannot_wait_for_a_write_back_fails_no_member(tmp_path, monkeypatch):
    """gVisor has no such call."""
    evictions, start, finish = [], Calls.start, Calls.finish

    def noting_start(calls, operation, *more):
        job = start(calls, operation, *more)
        evictions.extend([job] * (operation == EVICT))
        return job

    def refusing_finish(calls, job, *more):
        return finish(calls, job, *more) or errno.ENOSYS * (job in evictions)

    monkeypatch.setattr(Calls, "start", noting_start)
    monkeypatch.setattr(Calls, "finish", refusing_finish)
    with idrstore.create(tmp_path, disks=3, size=160 << 30) as volume:
        volume.write(0, b"x" * 48 * MIB)
        volume.flush()
        assert evictions
        assert volume.status()["state"] == "healthy"


def test_a_write_back_that_fails_behind_a_stream_is_made_good_from_the_journal(tmp_path):
    def dropped_then_reported():
        outcomes = iter([None, OSError(errno.ENOSPC, "staged")])

        def write_stream(requests):
            if error := next(outcomes):
                raise error

        return write_stream

    with idrstore.create(tmp_path, disks=3, size=160 << 30) as volume:
        array, size = volume._array, 2 * volume._array.roster.regions.group_bytes
        volume.write(0, b"o" * 2 * size)
        volume.flush()
        with pytest.MonkeyPatch.context() as patch:
            for member in array.roster.live:
                patch.setattr(member.disk, "write_stream", dropped_then_reported())
            for offset in 0, size:
                volume.write(offset, b"n" * size)
                array.writer.pipeline.drain()
        assert volume.read(0, 2 * size) == b"n" * 2 * size
        assert not volume.status()["lost"]


def test_a_second_wait_nearby_warms_the_group_once():
    dispatcher, warmed = Dispatcher(threads=True), []
    around = ReadAround(lambda *span: warmed.append(span), dispatcher)
    for offset in *range(0, 100_000, 1000), 99_500, 99_100, 3_500:
        around.note_wait(offset, 1000, 99_700)
    dispatcher.close()
    assert warmed == [(99_000, 700)]


def test_writers_slow_down_further_the_fuller_the_buffer_is():
    def cost(used_mib):
        throttle = Throttle(64 * MIB)
        throttle.note_drained(1024 * MIB, 128.0)
        throttle.charge(MIB, used_mib * MIB)
        return throttle.seconds_to_wait()

    costs = [cost(used_mib) for used_mib in (32, 40, 48, 56, 63)]
    assert costs[0] == 0
    assert costs[2] == pytest.approx(1 / 8, rel=0.25), "half way, the time that a MiB drains in"
    assert all(more > 2 * less for less, more in itertools.pairwise(costs))


@pytest.mark.parametrize("sector_bytes", [512, 4096])
def test_the_reach_of_rows_holds_them_and_their_tags_in_any_extent(sector_bytes):
    geometry, rng = Geometry(4, sector_bytes=sector_bytes), random.Random(0)
    group = Group.of(geometry)
    geometry = replace(geometry, rows=9 * group.rows)
    extents = [(start * group.size_bytes, 3) for start in (10, 2, 20)]
    rows = GroupedRows(geometry, tuple(extents))
    for _ in range(200):
        first, last = sorted(rng.choices(range(geometry.rows), k=2))
        start, length = rows.reach(first, last + 1)
        for row in range(first, last + 1):
            places = [(at, 4096) for at in rows.tag_offsets(row // group.rows)]
            for at, size in [*places, (rows.offset_of(row), geometry.segment_bytes)]:
                assert start <= at <= start + length - size
