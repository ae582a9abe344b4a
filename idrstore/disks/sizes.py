"""How large a disk that is not a member yet can be, found without changing it."""

import os
import stat
from contextlib import closing

from idrstore.disks import pointers
from idrstore.disks.entries import reason_of
from idrstore.disks.topology import length_of
from idrstore.errors import Error


def fixed_size_of(location: str) -> int | None:
    """The size of a block device or an NBD export. None for a file, which can be lengthened."""
    try:
        if uri := pointers.uri_of(location):
            from idrstore.disks.remote.nbd import NbdDisk

            with closing(NbdDisk(uri, writable=False)) as disk:
                return disk.size_bytes
        if not (os.path.exists(location) and stat.S_ISBLK(os.stat(location).st_mode)):
            return None
        with open(location, "rb", buffering=0) as device:
            return length_of(device.fileno())
    except OSError as error:
        raise Error(f"cannot use {location} as a member: {reason_of(error)}") from error


def same_disk(one: str, other: str) -> bool:
    """Whether two paths or URIs are seen to name one disk."""
    names = [pointers.uri_of(name) or os.path.realpath(name) for name in (one, other)]
    return names[0] == names[1]
