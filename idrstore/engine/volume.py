"""The volume: what programs, the mount and the NBD server see of an array."""

import errno
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from operator import index
from types import TracebackType
from typing import Literal, Self

from idrstore.disks.disk import Buffer, Disk
from idrstore.engine.array import Array
from idrstore.engine.members.rowlocks import ALL_ROWS
from idrstore.engine.options import check_positive, check_scrub_order
from idrstore.engine.report.reports import ReshapePlan, ScrubReport, Stats, Status
from idrstore.engine.report.status import stats_of, status_of
from idrstore.engine.report.watch import Watcher
from idrstore.engine.upkeep import membership
from idrstore.engine.upkeep.goal import Goal, plan_for, report_of
from idrstore.engine.upkeep.scheduler import Every, Upkeep
from idrstore.errors import Error, UsageError

Progress = Callable[[int, int], None]
"""Called between steps with (rows done, rows in all). An exception from it stops the work."""

_WATCH_SECONDS = 0.5
_RESUME_SECONDS = 1.0
_STATS_SECONDS = 1.0


class Volume:
    """A linear block device. It is synchronous and thread-safe.

    Get one from `idrstore.create` or `idrstore.open`, and close it, or use it in a `with`.
    """

    def __init__(self, array: Array, reopen: Callable[[Array], Array]) -> None:
        self._array, self._reopen, self._session = array, reopen, array.session
        self._upkeep = Upkeep(array)
        self._watcher = Watcher(array.events, array.tally)
        self._closing = threading.RLock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="idrstore-watch", daemon=True)
        self._upkeep.start()
        if array.options.threads:
            self._thread.start()

    @property
    def size(self) -> int:
        """In bytes."""
        return self._array.roster.atlas.size_bytes

    @property
    def read_only(self) -> bool:
        return not self._array.options.writable

    def read(self, offset: int, length: int) -> bytes:
        """Return verified bytes, or raise DataLostError."""
        offset, length = self._admit(offset, length)
        return bytes(self._array.reader.read(offset, length))

    def try_read(self, offset: int, length: int) -> Buffer | None:
        """As `read`, but return None rather than wait for a disk or a repair."""
        offset, length = self._admit(offset, length)
        return self._array.reader.try_read(offset, length)

    def write(self, offset: int, data: Buffer) -> None:
        """Reads see the data at once. It is durable after `flush`, or within a few seconds."""
        offset, view = self._admit_write(offset, data)
        try:
            self._array.writer.write(offset, view)
        finally:
            self._array.reader.ahead.forget(offset, len(view))

    def try_write(self, offset: int, data: Buffer) -> bool:
        """As `write`, but do nothing and return False rather than wait for buffer space."""
        offset, view = self._admit_write(offset, data)
        added = self._array.writer.try_write(offset, view)
        self._array.reader.ahead.forget(offset, len(view))
        return added

    def flush(self) -> None:
        """Make every write that has returned, from any thread, durable."""
        self._array.guard.check_running()
        self._array.writer.flush()

    def try_flush(self) -> bool:
        """As `flush`, but do nothing and return False unless it should take under a millisecond."""
        self._array.guard.check_running()
        return self._array.writer.try_flush()

    def discard(self, offset: int, length: int) -> None:
        """Make a range read as zeros, and give its whole stripes' space back to the host."""
        offset, length = self._admit(offset, length)
        self._check_writable()
        try:
            self._array.discarder.discard(offset, length)
        finally:
            self._array.reader.ahead.forget(offset, length)

    def extents(self, offset: int, length: int) -> Iterator[tuple[int, int, bool]]:
        """Cover a range with (offset, length, written). What is not written reads as zeros."""
        offset, length = self._admit(offset, length)
        return self._array.reader.extents(offset, length)

    def status(self) -> Status:
        """Never waits for I/O."""
        return status_of(self._array, self._upkeep.progress())

    def stats(self) -> Stats:
        """Never waits for I/O, so flush first to have buffered writes counted."""
        return stats_of(self._array)

    def fail(self, slot: int) -> None:
        """Stop using the member in a slot. Refused if the array could not run without it."""
        self._check_writable()
        membership.fail(self._array, index(slot))

    def replace(
        self,
        slot: int,
        path: str | os.PathLike[str] | None = None,
        *,
        force: bool = False,
        wait: bool = True,
        progress: Progress | None = None,
    ) -> None:
        """Put a new member in a slot, a new file by default, and with `wait` rebuild it.

        A member that still works is copied, and serves until the copy is complete. `force`
        allows a `path` that holds other data.
        """
        self._check_writable()
        location = None if path is None else os.fspath(path)
        membership.replace(self._array, index(slot), location, force)
        if wait:
            self._upkeep.rebuilder.run(progress)

    def rebuild(self, *, progress: Progress | None = None) -> None:
        """Do all that restores redundancy without a new disk.

        That is: finish a rebuild, bring stale members up to date, and use the spare space.
        """
        self._check_writable()
        membership.readmit(self._array)
        self._upkeep.rebuilder.run(progress)

    def reshape(
        self,
        *,
        size: int | Literal["max"] | None = None,
        disks: int | None = None,
        members: Sequence[str | os.PathLike[str]] = (),
        parity: int | None = None,
        raid: int | str | None = None,
        codec: str | None = None,
        segment_parity: int | None = None,
        format: int | None = None,
        rate_bytes: float | None = None,
        force: bool = False,
        dry_run: bool = False,
        progress: Progress | None = None,
    ) -> ReshapePlan:
        """Bring the array to the shape that the arguments name, and say what that changed.

        The same arguments, or none, resume an unfinished reshape. `members` are the disks to add,
        and `force` allows ones that hold other data. A `dry_run` only says what would change.
        """
        if isinstance(members, str | os.PathLike):
            raise UsageError("members must be a sequence of paths, not one path")
        check_positive("rate_bytes", rate_bytes)
        array, reshaper, locations = (
            self._array,
            self._upkeep.reshaper,
            [os.fspath(member) for member in members],
        )
        array.guard.check_running()
        goal = Goal(size, disks, locations, parity, raid, codec, segment_parity, format)
        plan = plan_for(array, goal)
        report = report_of(array, plan, rate_bytes or array.options.rebuild_rate_bytes)
        if report["needed"] and not dry_run:
            self._check_writable()
            reshaper.pace.rate_bytes = rate_bytes or array.options.rebuild_rate_bytes
            if plan.new != array.roster.regions:
                self.rebuild(progress=progress)
                reshaper.start(plan, force)
            reshaper.run(progress)
            self._upkeep.rebuilder.run(progress)  # moves to and from spare space have had to wait
        return report

    def scrub(self, order: str | None = None, *, progress: Progress | None = None) -> ScrubReport:
        """Check and repair everything, resuming an unfinished pass unless `order` differs."""
        if order is not None:
            check_scrub_order(order)
        self._check_writable()
        self._array.writer.commit_all()
        return self._upkeep.scrubber.run(order, progress)

    def pause_scrub(self) -> None:
        """Stop scrubbing, across restarts too, until `resume_scrub` or `scrub`."""
        self._check_writable()
        self._upkeep.scrubber.set_paused(True)

    def resume_scrub(self) -> None:
        """Let the paced scrub carry on."""
        self._check_writable()
        self._upkeep.scrubber.set_paused(False)

    def close(self) -> None:
        """Flush and release the array. It is released even if the flush fails."""
        with self._closing:
            if self._array.guard.closed:
                return
            try:
                self._array.buffer.seal()
                self._stopping.set()
                if self._thread.is_alive():
                    self._thread.join()
                self._upkeep.stop()
                self._watcher.report_repairs()
                if self._array.options.writable:
                    self._array.writer.commit_all()
            finally:
                self._stopping.set()
                self._upkeep.wind_down()
                self._array.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            self.close()
        except OSError:
            if error is None:  # otherwise the first error is the one that explains both
                raise

    def _watch(self) -> None:
        """Tell of stalls and repairs. A server's array is also resumed after an outage."""
        options, resume_time = self._session.options, Every(_RESUME_SECONDS)
        resumes = options.auto_repair or not options.writable
        while not self._stopping.wait(_WATCH_SECONDS):
            self._watcher.report_stalls(self._array.roster)
            self._watcher.report_repairs()
            if resumes and self._array.guard.may_resume and resume_time.due():
                self._upkeep.stop()
                with suppress(OSError, Error):
                    array = self._reopen(self._array)
                    self._upkeep = Upkeep(array)
                    self._upkeep.start()
                    self._array = array
                    array.events.emit("info", "array-resumed", "its members are back")

    def _admit(self, offset: int, length: int) -> tuple[int, int]:
        """Check a request, and return its range as plain ints: numpy's would overflow as masks."""
        array, offset, length = self._array, index(offset), index(length)
        if array.guard.closed or array.guard.failure:
            array.guard.check_running()
        if offset < 0 or length < 0 or offset + length > array.roster.atlas.size_bytes:
            raise UsageError(
                f"{length} bytes at offset {offset} lie outside the volume of {self.size} bytes"
            )
        self._session.requests += 1
        return offset, length

    def _admit_write(self, offset: int, data: Buffer) -> tuple[int, memoryview]:
        view = memoryview(data)
        if type(data) is not bytes:
            view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(bytes(view))
        offset, _ = self._admit(offset, len(view))
        self._check_writable()
        return offset, view

    def _check_writable(self) -> None:
        if not self._array.options.writable:
            raise OSError(errno.EROFS, "the array is open read-only")


@contextmanager
def raw_members(volume: Volume) -> Iterator[tuple[Array, dict[int, Disk]]]:
    """Hold the engine still, with everything on the members, and give their disks by slot.

    This is the fault injector's way in, and not part of the public API.
    """
    volume._check_writable()
    array = volume._array
    array.writer.commit_all()
    with array.turn, array.writer.paused(), array.roster.rows.hold(ALL_ROWS), array.guard.held():
        array.journal.checkpoint()
        array.reader.ahead.forget(0, volume.size)
        yield array, {m.slot: m.disk for m in reversed(array.roster.live)}


def stats_after_log(volume: Volume) -> Stats:
    """As `Volume.stats`, but a server's flushed writes are counted too, unless a disk is slow."""
    volume._array.writer.hasten(_STATS_SECONDS)
    return volume.stats()


def note_cache_above(volume: Volume) -> None:
    """A file system will cache the volume, so the host need not hold a second copy of its files."""
    volume._session.cached_above = volume._array.roster.cached_above = True


def live_disks(volume: Volume) -> list[Disk]:
    """As `raw_members`, for lifting faults: it does no I/O, since the faults may forbid that."""
    return [member.disk for member in volume._array.roster.live]
