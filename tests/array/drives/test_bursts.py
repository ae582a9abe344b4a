"""A burst of 1 to 8 unreadable sectors on every survivor of a critical array, in every row."""

import pytest

from tests.support.members import STRIP_BYTES
from tests.support.rig import THOROUGH

SEGMENT_SECTORS, SURVIVORS = 128, 3
EVERY_BURST = [(first, count) for first in range(SEGMENT_SECTORS) for count in range(1, 9)]
# A segment's ends, a page's edge, and the edges of the segment parity at sectors 60 to 67.
SOME_BURSTS = [(0, 1), (0, 8), (7, 2), (12, 8), (29, 3), (55, 7), (60, 8), (66, 5), (90, 4)]
SOME_BURSTS += [(120, 8), (127, 1), (123, 8), (127, 6), (101, 8), (59, 2)]


def dealt(bursts):
    """(row, first sector, count) for each survivor. One that runs on takes up two rows."""
    hands = [[] for _ in range(SURVIVORS)]
    for slot, hand in enumerate(hands):
        row = 0
        for first, count in bursts[slot::SURVIVORS]:
            hand.append((row, first, count))
            row += 1 + (first + count > SEGMENT_SECTORS)
    return hands


def rebuild(array, volume, hands):
    volume.replace(SURVIVORS)


def read(array, volume, hands):
    for offset in range(0, volume.size, 128 << 10):
        expected = array.model[offset : offset + (128 << 10)]
        assert volume.read(offset, len(expected)) == expected


def scrub(array, volume, hands):
    volume.scrub()


def write(array, volume, hands):
    """Into each burst's column, on a different strip each time; then over all that is left."""
    for hand in hands:
        for row, first, _ in hand:
            strip = row * SURVIVORS + first % SURVIVORS
            array.write(volume, strip * STRIP_BYTES + (first - 8 * (first >= 64)) * 512, 512)
        volume.flush()
    assert volume.stats()["repaired_sectors"]["segment"]
    for offset in range(0, volume.size, 2 * SURVIVORS * STRIP_BYTES):  # even rows need no read
        array.write(volume, offset, min(SURVIVORS * STRIP_BYTES + 512, volume.size - offset))
    volume.flush()
    read(array, volume, hands)


@pytest.mark.parametrize("read_ahead", [128 << 10, 8 << 20, 0], ids=["128KiB", "8MiB", "streams"])
@pytest.mark.parametrize("work", [rebuild, read, scrub, write])
def test_bursts_on_each_survivor_lose_nothing_and_are_healed(
    rig, drives, monkeypatch, work, read_ahead
):
    if not read_ahead:
        monkeypatch.setattr("idrstore.engine.members.roster.LARGE_DISK_BYTES", 0)
    hands = dealt(EVERY_BURST if THOROUGH else SOME_BURSTS)
    rows = max(hand[-1][0] for hand in hands) + 2
    survivors = [
        drives.add(rows * (80 << 10) + (8 << 20), read_ahead_bytes=read_ahead) for _ in hands
    ]
    array = rig(survivors, size=rows * SURVIVORS * STRIP_BYTES)
    array.file(SURVIVORS).unlink()
    for drive, hand in zip(survivors, hands, strict=True):
        drive.drop_caches()
        for row, first, count in hand:
            drive.spoil(array.regions.sector_offset_bytes(row, first) // 512, count)
    with array.open() as volume:
        work(array, volume, hands)
        status = volume.status()
    assert status["lost"] == []
    assert [member["state"] for member in status["members"][:SURVIVORS]] == ["active"] * SURVIVORS
    for drive in survivors:
        assert drive.counts["errors"]
        # A burst can run on into a copy of the tags, which only a scrub is sure to read.
        left = [
            n
            for n in drive.bad_sectors
            if any(True for _ in array.regions.rows.rows_in(n * 512, 512))
        ]
        assert (drive.bad_sectors if work is scrub else left) == []
        drive.drop_caches()
    assert array.is_intact()
