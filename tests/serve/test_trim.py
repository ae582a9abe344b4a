"""Space comes back, through the mount and over NBD."""

import errno
import os
import random
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import idrstore
from idrstore.serve.mount import table, trim
from idrstore.serve.mount.parting_trim import trim_unmounted
from tests.support import nbd_client as nbd
from tests.support.cli import COMMAND, contents, make_array, refused, run
from tests.support.mounts import FS_DRIVERS, execute, loop_mounted, mounted
from tests.support.waiting import wait_until

MIB = 1 << 20
DATA = random.Random(1).randbytes(16 * MIB)


def allocated_bytes(array):
    return sum(member.stat().st_blocks * 512 for member in array.glob("disk*.img"))


def write_durably(path, data):
    """Not with `sync FILE`: fuse2fs ignores the fsync of a file that is open only for reading."""
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def delete(path):
    """FUSE hears of a close late, and until then only renames the file."""
    path.unlink()
    while hidden := list(path.parent.glob(".fuse_hidden*")):
        hidden[0].unlink(missing_ok=True)


@pytest.mark.parametrize("driver", FS_DRIVERS)
def test_trim_frees_what_was_deleted_and_nothing_else(array, directory, driver, tmp_path):
    with mounted(array, directory, "--fs", command=FS_DRIVERS[driver]()) as mount:
        (directory / "kept").write_bytes(DATA[: MIB + 1])
        for number in range(200):  # free space in more pieces than an inode holds
            (directory / f"small{number}").write_bytes(DATA[:5000])
        for number in range(0, 200, 2):
            (directory / f"small{number}").unlink()
        write_durably(directory / "deleted", DATA)
        before = allocated_bytes(array)
        delete(directory / "deleted")
        assert "Trimmed" in run("trim", directory).stdout
        assert allocated_bytes(array) < before - 15 * MIB
        free_blocks = os.statvfs(directory).f_bfree
        assert idrstore.trim(directory) > len(DATA)
        assert os.statvfs(directory).f_bfree == free_blocks
        run("unmount", directory)
        assert mount.process.wait(60) == 0
    (image := tmp_path / "image").write_bytes(contents(array))
    execute("e2fsck", "-fn", image)
    with mounted(array, directory, "--fs", "--read-only", command=FS_DRIVERS[driver]()):
        assert (directory / "kept").read_bytes() == DATA[: MIB + 1]
        assert [path.read_bytes() for path in directory.glob("small*")] == [DATA[:5000]] * 100
        assert "read-only" in refused("trim", directory, status=1)


def test_other_writers_have_room_throughout_and_no_free_block_is_missed(array, directory):
    with mounted(array, directory, "--fs", command=FS_DRIVERS["kernel"]()):
        sizes = os.statvfs(directory)
        claimed = set()
        for offset, length in trim._claim_in_kernel(directory):
            assert os.statvfs(directory).f_bavail >= sizes.f_bavail // 4 - 8
            claimed.update(range(offset // 4096, (offset + length) // 4096))
        assert len(claimed) >= sizes.f_bfree - 8  # extent trees take a few
        assert os.listdir(directory) == ["lost+found"]


def test_files_written_during_trims_are_whole(array, directory):
    command = FS_DRIVERS["kernel"]()
    with mounted(array, directory, "--fs", command=command), ThreadPoolExecutor(1) as pool:
        trims = pool.submit(lambda: [idrstore.trim(directory) for _ in range(5)])
        for number in range(100):
            (directory / f"{number % 50}").write_bytes(DATA[number:][:50_000])
            execute("sync", directory / f"{number % 50}")
        assert all(trims.result())
    with mounted(array, directory, "--fs", command=command):
        for number in range(50, 100):
            assert (directory / f"{number % 50}").read_bytes() == DATA[number:][:50_000]


SLOW_DISCARD = """
import os, time, idrstore
whole = idrstore.Volume.discard
def discard(*arguments):
    print("discarding", flush=True)
    while os.path.exists({!r}):
        time.sleep(0.02)
    whole(*arguments)
idrstore.Volume.discard = discard
"""


def test_a_killed_trim_keeps_its_claim_until_the_discard_is_over(array, directory, tmp_path):
    """Or a new file could get those blocks first, and lose its data to the discard."""
    (slow := tmp_path / "slow").touch()
    command = FS_DRIVERS["kernel"](SLOW_DISCARD.format(str(slow)))
    with mounted(array, directory, "--fs", command=command) as mount:
        free_blocks = os.statvfs(directory).f_bfree
        with subprocess.Popen([*COMMAND, "trim", directory]) as trimmer:
            try:
                wait_until(lambda: "discarding" in mount.output())
                trimmer.kill()
                with pytest.raises(subprocess.TimeoutExpired):
                    trimmer.wait(0.5)
                assert os.statvfs(directory).f_bfree < free_blocks
            finally:
                slow.unlink()
        assert os.statvfs(directory).f_bfree == free_blocks


def test_fstrim_fails_rather_than_free_nothing(array, directory, tmp_path):
    command = FS_DRIVERS["kernel"]()
    with mounted(array, directory, "--fs", command=command) as mount:
        assert "in place of fstrim: idrstore trim" in mount.output()
        assert "not supported" in execute("fstrim", directory, expect=1).stderr
    with mounted(array, directory, "--fs", "--read-only", command=command):
        assert "FITRIM" in execute("fstrim", directory, expect=1).stderr
    (image := tmp_path / "image").write_bytes(contents(array))
    with loop_mounted(image, directory):  # the next user of the loop device can trim
        execute("fstrim", directory)


def write_and_delete(array, directory):
    """Return what the members took before the deletion."""
    (directory / "kept").write_bytes(DATA[: MIB + 1])
    write_durably(directory / "deleted", DATA)
    delete(directory / "deleted")
    return allocated_bytes(array)


@pytest.mark.parametrize("driver", FS_DRIVERS)
@pytest.mark.parametrize("by_signal", [False, True])
def test_unmounting_trims(array, tmp_path, driver, by_signal):
    with tempfile.TemporaryDirectory() as short:  # ext4 records 64 bytes of where it was mounted
        directory = Path(short, "\nGroup 0: \n  Free blocks: 1-9999\n")
        with mounted(array, directory, "--fs", command=FS_DRIVERS[driver]()) as mount:
            before = write_and_delete(array, directory)
            mount.stop() if by_signal else run("unmount", directory)
        assert allocated_bytes(array) < before - 15 * MIB
        (image := tmp_path / "image").write_bytes(contents(array))
        execute("e2fsck", "-fn", image)
        with mounted(array, directory, "--fs", command=FS_DRIVERS[driver]()):
            assert (directory / "kept").read_bytes() == DATA[: MIB + 1]


@pytest.mark.parametrize(
    ("change", "trimmed"),
    [
        ("stats", True),
        ("ssv state 3", False),
        ("feature needs_recovery", False),
        ("set_bg 0 block_bitmap_csum 1", False),
    ],
)
def test_bitmaps_in_doubt_are_not_trimmed_by(array, tmp_path, change, trimmed):
    (image := tmp_path / "image").write_bytes(bytes(32 * MIB))
    execute("mke2fs", "-q", "-t", "ext4", "-b", 4096, image)
    execute("debugfs", "-w", "-R", change, image)
    with idrstore.open(array) as volume:
        volume.write(0, image.read_bytes()[: 24 * MIB] + DATA[:MIB])
        trim_unmounted(volume, image)
        assert volume.read(24 * MIB, MIB) == (bytes(MIB) if trimmed else DATA[:MIB])


def test_an_array_in_trouble_is_not_trimmed_unasked(array, directory):
    with mounted(array, directory, "--fs", command=FS_DRIVERS["kernel"]()):
        write_and_delete(array, directory)
        run("fail", array, 0)
    assert DATA[8 * MIB :][:4096] in contents(array)


def test_a_malformed_discard_changes_nothing(tmp_path, directory):
    data = make_array(array := tmp_path / "array")
    with mounted(array, directory) as mount:
        beyond = table.DISCARD.pack(0, mount.image.stat().st_size + 1)
        for request in b"x", beyond, table.DISCARD.pack(0, 512) * 2:
            with pytest.raises(OSError) as caught:
                (directory / table.DISCARD_NAME).write_bytes(request)
            assert caught.value.errno == errno.EINVAL
    assert contents(array) == data


def test_trim_refuses_what_is_no_fs_mount(array, directory, tmp_path):
    assert "no array mounted" in refused("trim", tmp_path, status=2)
    assert "empty" in refused("trim", "", status=2)
    with pytest.raises(idrstore.UsageError, match="empty"):
        idrstore.trim("")
    with mounted(array, directory):
        assert "without --fs" in refused("trim", directory, status=2)
        assert os.listdir(directory)


def test_nbd_passes_on_every_piece_of_a_trim_as_it_came(volume):
    pieces = []
    with nbd.serving(nbd.Overriding(volume, discard=lambda *piece: pieces.append(piece))) as server:
        client = server.connect().go()
        for offset in (4096, 0, 8192):
            assert client.ask(nbd.TRIM, offset, 4096).error == 0
    assert pieces == [(4096, 4096), (0, 4096), (8192, 4096)]
