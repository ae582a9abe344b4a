"""What the kernel knows of block devices: which there are, what they are, and their names."""

import fcntl
import glob
import os
import stat
import struct
from pathlib import Path

from idrstore.disks.disk import Hardware

DEVICES_VARIABLE = "IDRSTORE_DEVICES"
SYSFS = Path("/sys")
BY_ID = Path("/dev/disk/by-id")
UDEV_DATA = Path("/run/udev/data")

_BLKPBSZGET = 0x127B
_BLKGETSIZE64 = 0x80001272 | struct.calcsize("N") << 16
_NEVER_MEMBERS = ("fd", "ram", "sr", "zram")
_OPAQUE_NAMES = ("wwn-", "nvme-eui.", "nvme-nvme.", "dm-uuid-", "lvm-pv-uuid-")


def physical_sector_bytes(path: str | os.PathLike[str]) -> int | None:
    """The unit in which a block device is written, and so in which it fails.

    None for anything else (a file, a URI, a name that leads nowhere) and for a device that cannot
    be opened. The answer is the drive's own word, which a USB bridge or a hypervisor may replace.
    """
    try:
        if not stat.S_ISBLK(os.stat(path).st_mode):
            return None
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            (size_bytes,) = struct.unpack("I", fcntl.ioctl(fd, _BLKPBSZGET, bytes(4)))
        finally:
            os.close(fd)
    except (OSError, ValueError):  # ValueError: a NUL in the name
        return None
    return int(size_bytes) or None


def length_of(fd: int) -> int:
    """Of a file or a block device. A seek to the end would wait for requests that hang."""
    status = os.fstat(fd)
    if not stat.S_ISBLK(status.st_mode):
        return status.st_size
    return int(struct.unpack("Q", fcntl.ioctl(fd, _BLKGETSIZE64, bytes(8)))[0])


def block_devices() -> list[str]:
    """Where members are looked for: what IDRSTORE_DEVICES matches, or else every block device.

    A device under another, as a path of a multipath device is, is left to the one on top.
    """
    if (patterns := os.environ.get(DEVICES_VARIABLE)) is not None:
        return sorted({path for pattern in patterns.split() for path in glob.glob(pattern)})
    return [
        "/dev/" + node.name.replace("!", "/")
        for node in sorted(SYSFS.glob("class/block/*"))
        if not node.name.startswith(_NEVER_MEMBERS)
        and _text(node / "size") not in (None, "0")
        and _text(node / "hidden") != "1"
        and not any(node.glob("holders/*"))
    ]


def stable_name(path: Path) -> Path:
    """For a kernel's name such as /dev/sdb, one that outlasts a reboot, if udev has made any."""
    if path.is_symlink() or not path.is_block_device():
        return path
    names = [name for name in BY_ID.glob("*") if os.path.realpath(name) == os.path.realpath(path)]
    names.sort(key=lambda name: (name.name.startswith(_OPAQUE_NAMES), len(name.name), name))
    return names[0] if names else path


def hardware_of(path: str | os.PathLike[str]) -> Hardware:
    """udev's word comes first, since it can ask a drive through a USB bridge."""
    if (node := _node_of(path)) is None:
        return Hardware(device=None, model=None, serial=None)
    disk = node.resolve().parent if (node / "partition").exists() else node
    lines = _bytes(UDEV_DATA / f"b{node.name}").decode(errors="replace").splitlines()
    udev = dict(line[2:].partition("=")[::2] for line in lines if line.startswith("E:"))
    return Hardware(
        device=os.path.realpath(path),
        model=udev.get("ID_MODEL", "").replace("_", " ") or _text(disk / "device/model"),
        serial=udev.get("ID_SERIAL_SHORT")
        or _text(disk / "device/serial")
        or _text(disk / "serial")
        or _text(disk / "device/vpd_pg80", header_bytes=4),
    )


def medium_of(path: str) -> tuple[str | None, ...]:
    """Changes when another medium takes a device's name."""
    node = _node_of(path)
    return (path, _text(node / "diskseq"), _text(node / "size")) if node else (path,)


def is_read_only(path: str) -> bool:
    """Whether the kernel refuses all writes to a device, or to the file system of a file."""
    if node := _node_of(path):
        return _text(node / "ro") == "1"
    try:
        return bool(os.statvfs(path).f_flag & os.ST_RDONLY)
    except OSError:
        return False


def _node_of(path: str | os.PathLike[str]) -> Path | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    number = f"{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}"
    return SYSFS / "dev/block" / number if stat.S_ISBLK(status.st_mode) else None


def _text(path: Path, header_bytes: int = 0) -> str | None:
    return _bytes(path)[header_bytes:].decode(errors="replace").strip("\0 \n") or None


def _bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""
