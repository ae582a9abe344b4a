"""Reading ahead of a sequential reader, so that the disks stream and do not wait for it.

A window holds verified bytes of the volume, and is forgotten as soon as anything in it is written.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

from idrstore.disks.disk import Buffer
from idrstore.engine.members.dispatch import Dispatcher

_NEAR_BYTES = 1 << 20
"""Requests from several threads arrive a little out of order."""
_LEAST_BYTES = 1 << 20
_LEAST_RUN = 3
_WINDOWS_AHEAD = 3
_MOST_UNDER_WAY = 2 * _WINDOWS_AHEAD
"""A read goes on when its window is forgotten, and keeps its memory and its thread meanwhile."""


@dataclass
class _Window:
    start: int
    end: int
    data: Future[Buffer]


class ReadAhead:
    def __init__(
        self, read: Callable[[int, int], Buffer], dispatcher: Dispatcher, most_bytes: int
    ) -> None:
        self._read, self._dispatcher, self._most_bytes = read, dispatcher, most_bytes
        self._lock = threading.Lock()
        self.windows: list[_Window] = []
        """Consecutive, and replaced rather than changed."""
        self._under_way: set[Future[Buffer]] = set()
        self._position = 0
        self._run = 0
        self._run_bytes = 0

    def note(self, offset: int, length: int, volume_bytes: int) -> None:
        """Call before a read that is likely to wait for a disk. It may be told of one twice."""
        with self._lock:
            if any(window.start <= offset < window.end for window in self.windows):
                return  # the run goes on, however long ago its last wait was
            if offset + length == self._position:
                return
            near = abs(offset - self._position) <= _NEAR_BYTES
            self._run, self._run_bytes = (
                (self._run + 1, self._run_bytes + length) if near else (1, 0)
            )
            self._position = offset + length
            if self._run >= _LEAST_RUN:
                self.windows = []
                self._extend(offset, volume_bytes)

    def find(self, offset: int, length: int, volume_bytes: int, wait: bool) -> Buffer | None:
        windows, end = self.windows, offset + length
        hit = [window for window in windows if window.start < end and offset < window.end]
        if not (hit and hit[0].start <= offset and end <= hit[-1].end):
            return None
        if hit[-1].end + (_WINDOWS_AHEAD - 1) * (hit[-1].end - hit[-1].start) > windows[-1].end:
            with self._lock:
                if self.windows is windows:
                    self.windows = [w for w in windows if w.end + _NEAR_BYTES > offset]
                    self._extend(end, volume_bytes)
        if not all((wait or w.data.done()) and w.data.exception() is None for w in hit):
            return None
        parts = [memoryview(w.data.result())[max(0, offset - w.start) : end - w.start] for w in hit]
        return parts[0].toreadonly() if len(parts) == 1 else b"".join(parts)

    def forget(self, offset: int, length: int) -> None:
        """Call after the change is visible to `read`."""
        with self._lock:
            windows = self.windows
            if windows and offset < windows[-1].end and windows[0].start < offset + length:
                self.windows, self._run, self._run_bytes = [], 0, 0

    def _extend(self, offset: int, volume_bytes: int) -> None:
        """Windows grow with the run, so a short run wastes little."""
        windows = list(self.windows)
        while sum(window.start >= offset for window in windows) < _WINDOWS_AHEAD - 1:
            start = windows[-1].end if windows else offset
            size = min(self._most_bytes, max(_LEAST_BYTES, self._run_bytes // 2))
            size = min(size - size % _LEAST_BYTES, volume_bytes - start)
            if size <= 0 or len(self._under_way) >= _MOST_UNDER_WAY:
                break
            if (data := self._dispatcher.start(partial(self._read, start, size))) is None:
                break
            self._under_way.add(data)
            data.add_done_callback(self._under_way.discard)
            windows.append(_Window(start, start + size, data))
            self._run_bytes += size
        self.windows = windows
