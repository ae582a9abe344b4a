"""Slowing writers smoothly to the rate at which the buffer drains.

Without it they would run until the buffer was full, and then all wait for a whole batch.
"""

import time

_MOST_BACKLOG_SECONDS = 8.0
"""On slow disks the buffer is used only as far as it can be drained in this time."""
_LEAST_BYTES = 4 << 20
_MEASURED_BYTES = 256 << 10
_SLACK_SECONDS = 0.001
_FULLEST = 0.97
_GUESSED_SECONDS = 0.02
"""For a MiB, until the first batch has been timed."""


class Throttle:
    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = self._capacity_bytes = limit_bytes
        self._bytes, self._seconds = float(1 << 20), _GUESSED_SECONDS
        self._free_at = 0.0
        self.free_bytes = limit_bytes // 2
        """Writers are not held back while the buffer has less than this."""

    def note_drained(self, size_bytes: int, seconds: float) -> None:
        if size_bytes >= _MEASURED_BYTES:
            self._bytes = self._bytes * 0.7 + size_bytes
            self._seconds = self._seconds * 0.7 + seconds
            backlog = int(self._bytes / self._seconds * _MOST_BACKLOG_SECONDS)
            self._capacity_bytes = min(self._limit_bytes, max(_LEAST_BYTES, backlog))
            self.free_bytes = self._capacity_bytes // 2

    @property
    def is_spent(self) -> bool:
        """Whether writers have had all that is theirs for now."""
        return self._free_at - time.monotonic() > _SLACK_SECONDS

    def seconds_to_wait(self) -> float:
        """Until they can go on for a while, and not just for one write."""
        return max(0.0, self._free_at - time.monotonic())

    def charge(self, size_bytes: int, used_bytes: int) -> None:
        """A write costs nothing at `free_bytes`, and ever more as the rest of the buffer goes.

        Half way it costs the time that it takes to drain. So while a checkpoint holds up the
        commits, writers slow down further and further, and do not meet a full buffer.
        """
        share = min(
            _FULLEST, (used_bytes - self.free_bytes) / (self._capacity_bytes - self.free_bytes)
        )
        seconds = size_bytes * self._seconds / self._bytes * max(0.0, share / (1 - share))
        start = max(self._free_at, time.monotonic() - _SLACK_SECONDS)
        self._free_at = start + min(seconds, _MOST_BACKLOG_SECONDS)
