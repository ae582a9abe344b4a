"""The block interface under the engine, and the enclosure in which members are found."""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypedDict

from idrstore.errors import Error, UsageError

Buffer = bytes | bytearray | memoryview

Request = tuple[int, Buffer, *tuple[Buffer, ...]]
"""(member offset in bytes, buffer, ...): one contiguous range, scattered over the buffers.

Offsets and total lengths are multiples of 512.
"""

OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT)
SHORTAGES = (errno.ENOMEM, errno.ENOBUFS, errno.EMFILE, errno.ENFILE)
HOST_ERRORS = frozenset(
    (*OUT_OF_SPACE, *SHORTAGES, errno.EACCES, errno.EPERM, errno.EROFS, errno.EFBIG)
)
"""Faults of the host or of this process. They are passed on, and no disk is marked for them."""

MAX_TIMEOUT_SECONDS = 3600.0

LARGE_DISK_BYTES = 64 << 30
"""A disk of this size probably seeks, and the host cannot cache much of it."""


@contextmanager
def suppress_host_errors() -> Iterator[None]:
    """For writes that can wait until the host has room, or is otherwise well again."""
    try:
        yield
    except OSError as error:
        if error.errno not in HOST_ERRORS:
            raise


def timeout_seconds(variable: str, default: float) -> float:
    """How long a disk may keep silent, from an environment variable."""
    text = os.environ.get(variable, "").strip()
    try:
        seconds = float(text.removesuffix("s")) if text else default
    except ValueError:
        seconds = 0.0
    if not 0 < seconds <= MAX_TIMEOUT_SECONDS:
        raise UsageError(
            f"{variable} is {text[:40]!r}; "
            f"set it to a number of seconds above 0 and up to {MAX_TIMEOUT_SECONDS:g}"
        )
    return seconds


class DiskGoneError(OSError):
    """The whole disk is out of reach, and may come back: no sector is to blame."""

    def __init__(self, reason: str) -> None:
        super().__init__(errno.ENODEV, reason)


class Disk(ABC):
    """One member's storage. Every method is thread-safe and reports failure as OSError.

    When a batch fails, any part of it may have been carried out. No call waits for ever: a disk
    that keeps silent is gone from then on.
    """

    name: str
    """A path or URI, for people."""

    size_bytes: int

    cached: bool = False
    """Plain writes land in the host's memory, so a thread of their own would gain nothing."""

    lockable: bool = True
    """Holding it open keeps other writers out. If not, the array takes a lease."""

    block_bytes: int = 512
    """The unit in which it fails, as far as that is known."""

    @property
    def stalled_seconds(self) -> float:
        """How long a request that is under way has made no progress."""
        return 0.0

    @abstractmethod
    def read(self, requests: Sequence[Request]) -> None:
        """Fill every buffer. A cache may answer, but only the medium may fail."""

    def read_medium(self, requests: Sequence[Request]) -> None:
        """As `read`, past the host's cache. Nothing else shows that a sector or a disk is well."""
        self.read(requests)

    def read_stream(self, requests: Sequence[Request]) -> None:
        """As `read`, for ascending requests that a cache neither holds nor should keep."""
        self.read(requests)

    def try_read(self, requests: Sequence[Request]) -> bool:
        """Fill every buffer if that needs no waiting. Never raises."""
        return False

    @abstractmethod
    def write(self, requests: Sequence[Request], durable: bool = False) -> None:
        """With `durable`, these requests (not earlier ones) are on the medium on return."""

    def start_durable_write(self, requests: Sequence[Request]) -> Callable[[], None]:
        """Return a function, which must be called, that ends the write.

        A `cached` disk makes the write meanwhile, so several can without a thread for each.
        """
        return lambda: self.write(requests, True)

    def write_medium(self, requests: Sequence[Request]) -> None:
        """As `write`, past the host's cache, so that it reaches a sector that cannot be read."""
        self.write(requests)

    def write_stream(self, requests: Sequence[Request]) -> None:
        """As `write`, for requests that a cache should not keep.

        As with `sync`, its failure may be that of earlier writes, which are then gone.
        """
        self.write(requests)

    @abstractmethod
    def sync(self) -> None:
        """Put every completed write on the medium."""

    def sync_range(self, offset_bytes: int, length_bytes: int) -> None:
        """As `sync`, for one range at least. It need not wait for a stream that goes on beyond."""
        self.sync()

    def start_sync(self) -> None:  # noqa: B027
        """Hint that a `sync` is coming. Never raises."""

    def reserve(self, offset_bytes: int, length_bytes: int) -> None:  # noqa: B027
        """Claim the host's space for a range, where the disk is thinly provisioned."""

    def discard(self, offset_bytes: int, length_bytes: int) -> None:  # noqa: B027
        """Give a range back to the host if possible. Its contents become undefined."""

    def most_bytes(self) -> int | None:
        """The size that `extend` can reach, or None if only the host's space limits it."""
        return self.size_bytes

    def length_now(self) -> int:
        """It is more than `size_bytes` if someone has enlarged the disk since it was opened."""
        return self.size_bytes

    def extend(self, size_bytes: int) -> None:  # noqa: B027
        """Raise `size_bytes` to at least so much, which `most_bytes` must allow."""

    def give_up(self, reason: str) -> None:  # noqa: B027
        """Make the requests under way, and all later ones, raise DiskGoneError. Never waits."""

    def check(self) -> None:  # noqa: B027
        """Raise if the disk is known to be gone. Cheap: it does not wait on the medium."""

    @abstractmethod
    def close(self) -> None:
        """Release the disk without syncing. Later calls on it raise OSError. Never raises."""


class Hardware(TypedDict):
    """What tells a drive from the others in its box. Each is None for a file or an export."""

    device: str | None
    model: str | None
    serial: str | None


@dataclass
class Scan:
    disks: list[Disk] = field(default_factory=list)
    unreachable: dict[str, str] = field(default_factory=dict)
    """Why each of the other candidates could not be opened, by name."""
    obstacles: list[Error] = field(default_factory=list)
    """Those of the reasons that are no fault of a disk: a lock, permissions, the host's limits.

    If a member is absent, one of these may be why, and it must not be taken for missing.
    """
    shortage: OSError | None = None
    """An obstacle that will pass by itself: no descriptor or memory was to be had."""


class Enclosure(ABC):
    """The place where an array's disks are found and added. It knows nothing of labels."""

    name: str

    events_path: Path | None = None
    """Where the event log is kept, if anywhere."""

    @abstractmethod
    def scan(self) -> Scan:
        """Open every candidate disk that is not open already. The caller closes them."""

    @abstractmethod
    def provide(self, slot: int, size_bytes: int, location: str | None, force: bool) -> Disk:
        """Open a disk for a slot, making a file of `size_bytes` if there is none.

        A device or an export may be smaller than that.

        Nothing in an existing disk is changed, though an empty file is grown, and so is a short
        one with `force`. Without `force`, a device that is in use or holds a known signature is
        refused. Later scans find the disk only after `enroll`.
        """

    @abstractmethod
    def enroll(self, disk: Disk, slot: int) -> None:
        """Make sure, durably, that later scans find a provided disk."""

    @abstractmethod
    def abandon(self, disk: Disk) -> None:
        """Close a provided disk that is not wanted after all; remove it if `provide` made it."""

    @abstractmethod
    def retire(self, name: str) -> None:
        """Leave a former member, already closed, out of later scans. Its contents are kept."""

    def hardware_of(self, member_uuid: bytes, name: str | None) -> Hardware:
        """The drive of that name, or else the one that last held the member. Never waits."""
        return Hardware(device=None, model=None, serial=None)

    def close(self) -> None:  # noqa: B027
        """Release the enclosure."""
