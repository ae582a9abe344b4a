"""Whether the array is running, and the lock under which its shared state changes.

Locks are taken in this order, and any may be skipped:

    1. long work's turn      array.py
    2. the log's lock        journal/log.py
    3. the writer's turn     write/pipeline.py
    4. rows                  members/rowlocks.py
    5. the guard             the journal's end, the maps, and who is in the array
    6. a member's `writing`  members/member.py
       or a look at disks    read/donors.py
    7. a member's sync       members/member.py

Reading and writing stripes needs only their rows. The guard is held across I/O for the journal's
records, which must be serial, and for what is rare: checkpoints, repairs, and changes of members.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from idrstore.engine.report.events import EventLog
from idrstore.errors import ArrayFailedError, Error, UsageError

_LOOK_SECONDS = 0.5


class Guard:
    def __init__(self, events: EventLog) -> None:
        self._events = events
        self.lock = threading.RLock()
        self.failure: str | None = None
        """Why the array has stopped."""
        self.may_resume = False
        """It stopped only for want of members."""
        self.interrupted = False
        """A thread was torn from its work, so what it held may never be given back."""
        self.closed = False
        self.waiting = 0
        self.check_lease: Callable[[], None] = lambda: None
        """Sets `failure` if another host has taken over. It may have to wait to find out."""

    @property
    def is_held(self) -> bool:
        if free := self.lock.acquire(blocking=False):
            self.lock.release()
        return not free

    def check_running(self) -> None:
        if self.closed:
            raise UsageError("the volume is closed")
        if self.failure:
            raise ArrayFailedError(self.failure)

    def check_writer(self) -> None:
        """As `check_running`, and make sure that no other host has taken over meanwhile."""
        self.check_lease()
        self.check_running()

    def stop(self, reason: str, may_resume: bool = False) -> None:
        if self.failure is None:
            self.failure, self.may_resume = reason, may_resume
            self._events.emit("error", "array-failed", reason)

    def halt(self, reason: str, may_resume: bool = False) -> NoReturn:
        self.stop(reason, may_resume)
        raise ArrayFailedError(self.failure or reason)

    def wait(self, changed: threading.Condition, is_over: Callable[[], object]) -> None:
        """Wait for another thread's work, or raise if that may never end."""
        while not changed.wait_for(is_over, _LOOK_SECONDS):
            if self.interrupted:
                self.check_running()

    @contextmanager
    def held(self) -> Iterator[None]:
        self.waiting += 1
        with self.lock:
            self.waiting -= 1
            self.check_writer()
            with self.careful():
                yield

    @contextmanager
    def careful(self) -> Iterator[None]:
        """Around anything that changes the members.

        An exception that the engine does not expect, Ctrl-C included, may leave memory and
        members out of step. Nothing more is written then: the journal mends it at the next open.
        """
        try:
            yield
        except BaseException as error:
            if not (isinstance(error, Error) or (isinstance(error, OSError) and error.errno)):
                reason = f"the array was interrupted ({error!r}); open it again to recover"
                self.failure, self.may_resume = self.failure or reason, False
                self.interrupted = True
            raise
