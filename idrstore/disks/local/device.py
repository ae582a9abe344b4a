"""Opening local files and block devices as disks, and telling whether they hold something."""

import ctypes
import errno
import os
import shutil
import stat
import subprocess
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from idrcodecs import crc32c
from idrstore.disks.disk import Request
from idrstore.disks.local import locks
from idrstore.disks.local.file import FileDisk
from idrstore.disks.topology import is_read_only
from idrstore.errors import ArrayBusyError, Error, refuse_member

Identity = tuple[int, int] | str
"""Equal for all names of one file or device. An NBD export's is its URI."""

_LABEL_MAGIC = b"IDRSTORE"
_LABEL_BYTES = 4096
_INNER_LABEL = 1 << 20
_PROBE_SECONDS = 30
_FUSE_MAGIC = 0x65735546
_TMPFS_MAGIC = 0x01021994
_libc = ctypes.CDLL(None)


class _FuseFileDisk(FileDisk):
    """On a FUSE file system with direct I/O, the kernel does not follow RWF_DSYNC with a sync."""

    cached = False
    write_bytes_per_call = 0

    def start_durable_write(self, requests: Sequence[Request]) -> Callable[[], None]:
        finish_write = super().start_durable_write(requests)

        def finish() -> None:
            finish_write()
            self.sync()

        return finish


class _MemoryFileDisk(FileDisk):
    """tmpfs refuses RWF_NOWAIT, but has nothing to wait for."""

    try_flags = 0


def identity_of(status: os.stat_result) -> Identity:
    if stat.S_ISBLK(status.st_mode):
        return -1, status.st_rdev
    return status.st_dev, status.st_ino


def open_local(path: Path, writable: bool, locked: bool) -> FileDisk:
    """Open a file or block device. A writer also claims a device, so nothing can mount it.

    Raises ArrayBusyError only for a disk that carries a label: a lock on a stray file must not
    keep the array from starting.
    """
    status = path.stat()
    is_device = stat.S_ISBLK(status.st_mode)
    if not (is_device or stat.S_ISREG(status.st_mode)):
        raise OSError(errno.ENOTBLK, "it is neither a file nor a block device")
    if is_device and writable and is_read_only(str(path)):
        raise OSError(errno.EROFS, "the device is read-only")
    # Without O_NONBLOCK, a FIFO that took this name a moment ago would hang the open.
    flags = (os.O_RDWR if writable else os.O_RDONLY) | os.O_NONBLOCK | os.O_NOCTTY
    claimed_elsewhere = False
    try:
        fd = os.open(path, flags | (os.O_EXCL if is_device and writable else 0))
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        claimed_elsewhere = True
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # only to learn who has it
    try:
        if identity_of(os.fstat(fd)) != identity_of(status):
            raise OSError(errno.ESTALE, "it was replaced while being opened")
        os.set_blocking(fd, True)
        disk = _disk_class(fd)(str(path), fd)
    except BaseException:
        os.close(fd)
        raise
    try:
        if locked:
            _lock(disk, writable)
        if claimed_elsewhere:
            raise OSError(errno.EBUSY, "it is mounted or otherwise in use; release it first")
        return disk
    except BaseException:
        disk.close()
        raise


def has_label(disk: FileDisk) -> bool:
    """Whether it looks like a member's. Judging the label is left to the engine."""
    end = disk.size_bytes - disk.size_bytes % _LABEL_BYTES
    for offset in (0, _LABEL_BYTES, end - 2 * _LABEL_BYTES, end - _LABEL_BYTES, _INNER_LABEL):
        start = bytearray(512)
        with suppress(OSError):
            disk.read([(max(0, offset), start)])
        if start.startswith(_LABEL_MAGIC):
            return True
    return False


def label_ids(path: Path, on_hang: Callable[[], object] = lambda: None) -> tuple[str, str] | None:
    """The UUIDs of the array and the member, in hex, from an intact label near a disk's start.

    Those at the end do not count: a disk ends where its last partition does.
    """
    with suppress(OSError), closing(open_local(path, writable=False, locked=False)) as disk:
        for offset in (0, _LABEL_BYTES, _INNER_LABEL):
            page = bytearray(_LABEL_BYTES)
            with suppress(OSError):
                disk.read_medium([(offset, page)])
            intact = crc32c(page[:-4]) == int.from_bytes(page[-4:], "little")
            if intact and page.startswith(_LABEL_MAGIC):
                return page[24:40].hex(), page[40:56].hex()
        if disk.stalled_seconds:
            on_hang()
    return None


def refuse_if_occupied(disk: FileDisk) -> None:
    """Raise if a disk that was never a member seems to hold someone's data."""
    if has_label(disk):
        return
    if _is_file(disk):
        found = "is not empty" if disk.size_bytes else None
    else:
        signature = _signature_of(disk.name)
        found = signature and f"holds a signature ({signature})"
    if found:
        raise Error(f"{disk.name} {found}; choose another, or use --force to overwrite it")


def grow(disk: FileDisk, size_bytes: int, force: bool) -> None:
    """Lengthen a file that is empty, or any with `force`, to at least `size_bytes`."""
    if disk.size_bytes >= size_bytes or not _is_file(disk):
        return
    if disk.size_bytes and not force:
        if has_label(disk):
            raise refuse_member(disk.name)
        raise Error(
            f"{disk.name} holds data, and has {disk.size_bytes} of the {size_bytes} bytes that "
            "a member needs; choose another, or use --force to grow and overwrite it"
        )
    os.ftruncate(disk.fd, size_bytes)
    disk.size_bytes = size_bytes


def sync_path(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a directory
            raise
    finally:
        os.close(fd)


def _is_file(disk: FileDisk) -> bool:
    return stat.S_ISREG(os.fstat(disk.fd).st_mode)


def _disk_class(fd: int) -> type[FileDisk]:
    if stat.S_ISBLK(os.fstat(fd).st_mode):  # its node is on a tmpfs, and its contents are not
        return FileDisk
    statfs = (ctypes.c_long * 32)()  # room for a struct statfs, which begins with the type
    unanswered = _libc.fstatfs(fd, statfs) != 0  # a FUSE server need not implement it
    if unanswered or statfs[0] == _FUSE_MAGIC:
        return _FuseFileDisk
    return _MemoryFileDisk if statfs[0] == _TMPFS_MAGIC else FileDisk


def _lock(disk: FileDisk, exclusive: bool) -> None:
    try:
        locks.lock(disk.fd, disk.name, exclusive)
    except ArrayBusyError:
        if has_label(disk):
            raise
        raise OSError(errno.EBUSY, "another process has locked it") from None


def _signature_of(device: str) -> str | None:
    """What blkid finds. Without blkid, the engine still refuses a disk with data at its ends."""
    blkid = shutil.which("blkid") or shutil.which("blkid", path="/usr/sbin:/sbin")
    if blkid is None:
        return None
    command = [blkid, "-p", "-o", "value", "-s", "TYPE", "-s", "PTTYPE", device]
    try:
        probe = subprocess.run(command, capture_output=True, timeout=_PROBE_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        raise OSError(errno.ETIMEDOUT, "it does not answer reads") from None
    if probe.returncode == 8:
        return "of several kinds"
    return ", ".join(probe.stdout.decode(errors="replace").split()) or None
