"""Warming the host's cache around small reads that fall close together.

The files of a directory tree lie near each other, and are read in any order. Each would wait for a
disk, although their neighbours cost next to nothing more. Nothing is kept here: the bytes are read
and dropped, and later reads find them in the host's cache, and their tags in ours.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from idrstore.engine.members.dispatch import Dispatcher

_REMEMBERED = 16
_MOST_UNDER_WAY = 2


class ReadAround:
    def __init__(self, read: Callable[[int, int], object], dispatcher: Dispatcher) -> None:
        self._read, self._dispatcher = read, dispatcher
        self._lock = threading.Lock()
        self._missed: deque[int] = deque(maxlen=_REMEMBERED)
        self._warmed: deque[int] = deque(maxlen=_REMEMBERED)
        self._under_way: set[Future[object]] = set()

    def note_wait(self, offset: int, group_bytes: int, volume_bytes: int) -> None:
        """Call before a small read that has to wait. The second in one group brings in the rest."""
        start = offset - offset % group_bytes
        with self._lock:
            if start not in self._missed:
                self._missed.append(start)
            elif start not in self._warmed and len(self._under_way) < _MOST_UNDER_WAY:
                self._warmed.append(start)
                read = partial(self._read, start, min(group_bytes, volume_bytes - start))
                if job := self._dispatcher.start(read):
                    self._under_way.add(job)
                    job.add_done_callback(self._under_way.discard)
