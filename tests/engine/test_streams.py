"""What keeps disks and callers busy: reading ahead and around, streams, and the throttle."""

import itertools
import random
from dataclasses import replace

import pytest

import idrstore
from idrstore.disks.local.file import FileDisk
from idrstore.engine.members.dispatch import Dispatcher
from idrstore.engine.read.around import ReadAround
from idrstore.engine.volume import note_cache_above
from idrstore.engine.write.throttle import Throttle
from idrstore.layout.geometry import Geometry
from idrstore.ondisk.rows import Group, GroupedRows
from tests.support.members import Subject

MIB = 1 << 20


def spy_on(monkeypatch, name):
    calls, method = [], getattr(FileDisk, name)
    monkeypatch.setattr(FileDisk, name, lambda *args: calls.append(name) or method(*args))
    return calls


@pytest.mark.parametrize("under_a_cache", [False, True])
def test_streams_pass_the_hosts_cache_by_under_a_file_system(tmp_path, monkeypatch, under_a_cache):
    reads, writes = spy_on(monkeypatch, "read_stream"), spy_on(monkeypatch, "write_stream")
    subject = Subject(tmp_path, size=24 * MIB, filled=False)
    with idrstore.open(subject.path) as volume:
        if under_a_cache:
            note_cache_above(volume)
        for _ in "first write", "overwrite":
            subject.write(volume, 0, volume.size)
            volume.flush()
            for offset in range(0, 20 * MIB, MIB):
                assert volume.read(offset, MIB) == subject.model[offset : offset + MIB]
        volume.fail(0)
        volume.replace(0)
    assert bool(reads) == bool(writes) == under_a_cache
    assert subject.is_intact()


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
