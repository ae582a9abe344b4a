"""An array's long work, and the two threads that go on without being asked.

One drains the write buffer. The other looks after the members, and takes steps of whichever long
work is most urgent: a rebuild, then a reshape, then a paced scrub.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from idrstore.engine.array import Array
from idrstore.engine.report.status import Progress, array_state
from idrstore.engine.upkeep import membership
from idrstore.engine.upkeep.pace import Pace
from idrstore.engine.upkeep.rebuild import Rebuilder, next_job
from idrstore.engine.upkeep.reshape import Reshaper
from idrstore.engine.upkeep.scrub import Scrubber
from idrstore.errors import Error

_TICK_SECONDS = 0.25
_DRAIN_SECONDS = 2.0
_RESCAN_SECONDS = 2.0
_CHECKPOINT_SECONDS = 10.0
_REMINDER_SECONDS = 24 * 3600.0


class Every:
    def __init__(self, seconds: float, at_once: bool = False) -> None:
        self._seconds = seconds
        self._next = time.monotonic() + (0 if at_once else seconds)

    def due(self) -> bool:
        now = time.monotonic()
        if now < self._next:
            return False
        self._next = now + self._seconds
        return True


class Upkeep:
    def __init__(self, array: Array) -> None:
        self._array = array
        self.rebuilder = Rebuilder(array)
        self.reshaper = Reshaper(array)
        self.scrubber = Scrubber(array)
        self._stopping = threading.Event()
        self._drain_time = Every(_DRAIN_SECONDS)
        self._check_time = Every(_TICK_SECONDS)
        self._rescan_time = Every(_RESCAN_SECONDS, at_once=True)
        self._checkpoint_time = Every(_CHECKPOINT_SECONDS)
        self._reminder_time = Every(_REMINDER_SECONDS, at_once=True)
        self._rest_until: dict[Pace, float] = {}
        self._threads: list[threading.Thread] = []

    def progress(self) -> Progress:
        attended = bool(self.rebuilder.pace.callers) or self._array.options.auto_repair
        return Progress(
            self.rebuilder.report(), attended, self.scrubber.seconds_left(), self.reshaper.report()
        )

    def start(self) -> None:
        array = self._array
        if array.options.threads:
            for member in array.roster.live:
                member.load_versions()
            self._start("upkeep", self._upkeep)
            if array.options.writable:
                array.writer.has_thread = True
                self._start("commit", self._commit)

    def wind_down(self) -> None:
        """Tell the threads to end, without waiting for them."""
        self._stopping.set()
        self._array.writer.has_thread = False
        self._array.writer.pressure.set()

    def stop(self) -> None:
        self.wind_down()
        for thread in self._threads:
            thread.join()

    def _start(self, name: str, turn: Callable[[], None]) -> None:
        def run() -> None:
            guard = self._array.guard
            while not self._stopping.is_set() and not guard.failure:
                try:
                    turn()
                except (OSError, Error):
                    self._stopping.wait(1)  # a full host; the next caller is told
                except Exception as error:
                    guard.stop(f"internal error ({error!r}); open the array again to recover")

        thread = threading.Thread(target=run, name=f"idrstore-{name}", daemon=True)
        self._threads.append(thread)
        thread.start()

    def _commit(self) -> None:
        writer = self._array.writer
        if not writer.under_pressure:
            writer.pressure.wait(_TICK_SECONDS)
        writer.pressure.clear()
        if (self._drain_time.due() or writer.under_pressure) and not self._stopping.is_set():
            writer.start_draining()

    def _upkeep(self) -> None:
        array, options = self._array, self._array.options
        if self._check_time.due():
            membership.check_members(array)
        if (options.auto_repair or options.on_event) and self._reminder_time.due():
            state = array_state(array, self.rebuilder.report())
            if state in ("degraded", "critical"):
                array.events.emit("warning", "degraded", f"the array is {state}")
        if options.auto_repair and self._rescan_time.due():
            started = time.monotonic()
            with suppress(OSError, Error):
                membership.readmit(array)
            # Looking for a hung node takes seconds, and must leave a rebuild most of the time.
            spent = time.monotonic() - started if next_job(array.roster) else 0
            self._rescan_time = Every(_RESCAN_SECONDS + 4 * spent)
        if options.writable and self._checkpoint_time.due():
            with array.guard.held():
                if array.journal.unsaved or array.roster.tags_are_damaged:
                    array.journal.checkpoint()
        self._stopping.wait(min(_TICK_SECONDS, self._work()))

    def _work(self) -> float:
        """Take one step of what is most urgent. Returns how long to rest."""
        options, period = self._array.options, self._array.options.scrub_period_seconds
        step: Callable[[], object]
        if options.auto_repair and next_job(self._array.roster):
            pace, step = self.rebuilder.pace, self.rebuilder.step
        elif options.auto_repair and self.reshaper.can_step:
            pace, step = self.reshaper.pace, self.reshaper.step
        elif period:
            pace, step = self.scrubber.pace, lambda: self.scrubber.step(period)
        else:
            return _TICK_SECONDS
        if (rest := self._rest_until.get(pace, 0.0) - time.monotonic()) > 0:
            return rest
        if pace.callers or not step():
            return _TICK_SECONDS
        self._rest_until[pace] = time.monotonic() + pace.rest_seconds
        return pace.rest_seconds
