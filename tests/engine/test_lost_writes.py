"""A disk loses data together with its tags, just when a tag page's version could be reused."""

import os
import shutil
from contextlib import contextmanager

import pytest

import idrstore
from idrstore.disks.local.file import FileDisk

MIB = 1 << 20


class FirstStrip:
    """Makes an array, and knows where the volume's first bytes and their tags lie."""

    def __init__(self, path):
        with idrstore.create(path, disks=4, size=8 * MIB) as volume:
            roster = volume._array.roster
            self.row_bytes, self.slot = roster.geometry.row_bytes, roster.layout_of(0).data_slots[0]
            self.offsets = {roster.atlas.areas[0].offset_of(0), *roster.regions.rows.tag_offsets(0)}
        self.name = f"disk{self.slot}.img"

    def write(self, volume, byte, row=0):
        volume.write(row * self.row_bytes, byte * self.row_bytes)
        volume.flush()

    @contextmanager
    def losing_writes(self):
        lost, write = [], FileDisk.write

        def lose(disk, requests, *more):
            offsets = self.offsets if disk.name.endswith(self.name) else ()
            lost.extend(request for request in requests if request[0] in offsets)
            write(disk, [request for request in requests if request[0] not in offsets], *more)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(FileDisk, "write", lose)
            yield
        assert len(lost) >= len(self.offsets)


@pytest.mark.parametrize("by_name", [False, True], ids=["by itself", "by replace"])
def test_a_lost_rebuild_is_noticed_on_a_member_that_missed_a_growth(tmp_path, by_name):
    array, away = tmp_path / "array", tmp_path / "away"
    strip = FirstStrip(array)
    for _ in range(10):
        with idrstore.open(array) as volume:
            strip.write(volume, b"o")
    (array / strip.name).rename(away)
    with idrstore.open(array) as volume:
        volume.reshape(size=9 * MIB)
        strip.write(volume, b"n")
    os.truncate(away, 64 * MIB)
    away.rename(array / strip.name)
    with strip.losing_writes(), idrstore.open(array) as volume:
        volume.replace(strip.slot, array / strip.name) if by_name else volume.rebuild()
        assert volume.status()["state"] == "healthy"
    assert "member-returned" in (array / "events.jsonl").read_text()
    with idrstore.open(array) as volume:
        assert volume.read(0, 8) == b"n" * 8


@pytest.mark.parametrize("interruptions", [0, 54, 55, 60])
@pytest.mark.parametrize("in_use", [False, True], ids=["new page", "page in use"])
@pytest.mark.parametrize("twice", [False, True], ids=["one crash", "two crashes"])
def test_a_lost_replay_is_noticed(tmp_path, interruptions, in_use, twice):
    array, crashed = tmp_path / "array", tmp_path / "crashed"
    strip = FirstStrip(array)
    with idrstore.open(array) as volume:
        volume._array.roster.interruptions = interruptions
        strip.write(volume, b"x", row=0 if in_use else 20)
        volume._array.journal.checkpoint()
        if twice:
            array = shutil.copytree(array, tmp_path / "crashed before")
    with idrstore.open(array) as volume, pytest.MonkeyPatch.context() as patch:
        strip.write(volume, b"o")
        apply = volume._array.journal.placer.apply

        def crash_then_apply(transaction):
            shutil.copytree(array, crashed)
            return apply(transaction)

        patch.setattr(volume._array.journal.placer, "apply", crash_then_apply)
        strip.write(volume, b"n")
    with strip.losing_writes():
        idrstore.open(crashed).close()
    with idrstore.open(crashed) as volume:
        assert volume.read(0, 8) == b"n" * 8
