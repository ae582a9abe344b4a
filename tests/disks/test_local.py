"""A local disk's streams, which take other system calls than its ordinary requests."""

import os
import random

import pytest

from idrstore.disks.local import file
from idrstore.disks.local.device import open_local

MIB = 1 << 20
SIZE = 24 * MIB


@pytest.fixture
def disk(tmp_path, closing):
    (tmp_path / "disk").write_bytes(random.Random(0).randbytes(SIZE))
    return closing(open_local(tmp_path / "disk", writable=True, locked=False))


def ascending(rng):
    """(offset, lengths) of requests with gaps and sizes on both sides of what one call takes."""
    requests, offset = [], 512 * rng.randrange(9)
    while True:
        lengths = [rng.choice((512, 4096, 28672, 61440, 5 * MIB)) for _ in range(rng.randint(1, 3))]
        if offset + sum(lengths) > SIZE:
            return requests
        requests.append((offset, lengths))
        offset += sum(lengths) + rng.choice((0, 0, 512, 4096, 72 << 10, 73 << 10))


@pytest.mark.parametrize("seed", range(6))
def test_a_stream_reads_what_is_there(disk, seed):
    disk.write([(MIB, b"still in the host's cache".ljust(512))])
    requests = [(at, *map(bytearray, lengths)) for at, lengths in ascending(random.Random(seed))]
    disk.read_stream(requests)
    for offset, *buffers in requests:
        found = b"".join(buffers)
        assert found == os.pread(disk.fd, len(found), offset)


def test_a_stream_that_runs_past_the_end_fails(disk):
    with pytest.raises(OSError, match="Input/output"):
        disk.read_stream([(SIZE - 4096, bytearray(4096)), (SIZE + 4096, bytearray(4096))])


@pytest.mark.parametrize("large", [False, True], ids=["direct", "written behind"])
def test_a_stream_changes_its_own_bytes_and_no_cached_copy_survives(disk, monkeypatch, large):
    monkeypatch.setattr(file, "LARGE_DISK_BYTES", SIZE + (not large))
    rng, expected = random.Random(1), bytearray(os.pread(disk.fd, SIZE, 0))
    for _ in range(3):
        requests = [(at, *map(rng.randbytes, lengths)) for at, lengths in ascending(rng)]
        disk.write_stream(requests)
        for offset, *buffers in requests:
            data = b"".join(buffers)
            expected[offset : offset + len(data)] = data
    disk.sync_range(512, SIZE - 512)
    for read in disk.read, disk.read_medium:
        found = bytearray(SIZE)
        read([(0, found)])
        assert found == expected
