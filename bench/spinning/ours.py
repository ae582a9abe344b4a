"""idrstore on the emulated disks."""

import math
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import idrstore
from harness.command import PYTHON, peak_bytes, timed
from idrstore.errors import Error
from spinning import load
from spinning.load import MIB
from spinning.system import Shelf, System, Work


class _Enough(Exception):
    pass


_DATA_SHARE = 0.91
"""Of a disk. It leaves room for IPC and tags."""

_OPEN = """
import sys, time, idrstore
start = time.perf_counter()
with idrstore.open(sys.argv[1]) as volume:
    volume.read(0, 4096)
    print(time.perf_counter() - start, flush=True)
    sys.stdin.read()
"""

_RESHAPE = """
import sys, idrstore
def progress(done_rows, total_rows):
    print(done_rows, total_rows, flush=True)
    if not sys.stdin.readline():
        sys.exit()
def on_event(event):
    if event["kind"] == "reshape-started":
        print(flush=True)
with idrstore.open(sys.argv[1], on_event=on_event) as volume:
    print(volume.size, flush=True)
    if sys.stdin.readline():
        volume.reshape(members=[sys.argv[2]], progress=progress)
"""


class Idrstore(System):
    """RAID 5 with IPC, through the Python API."""

    def __init__(self, shelf: Shelf, **shape: Any) -> None:
        super().__init__(shelf)
        self._array, self._shape = shelf.scratch / "array", shape
        self.reshape_peak_bytes = self._reshape_start = 0

    @contextmanager
    def formatted(self, scattered: int, share: float = 1) -> Iterator[None]:
        disks = self.shelf.disks
        size = int(self.data_disks * disks.model.size_bytes * share * _DATA_SHARE)
        shape = {"sector_size": disks.sector_bytes} | self._shape
        try:
            with idrstore.create(
                self._array, members=self.shelf.members, size=size, **shape
            ) as volume:
                # A row that was never written is read from no disk, and written without a read.
                load.perform("write", volume, volume.size, scattered, math.inf)
            yield
        finally:
            shutil.rmtree(self._array, ignore_errors=True)

    @contextmanager
    def ready_for(self, job: str) -> Iterator[Work]:
        self.shelf.disks.drop_caches()
        if job == "reshape":
            with self._ready_to_reshape() as work:
                yield work
            return
        with idrstore.open(self._array) as volume:
            if job == "scrub":
                yield partial(self._pass, volume, volume.scrub)
            elif job == "rebuild":
                volume.fail(0)
                volume.replace(0, self.shelf.spare, wait=False)
                yield partial(self._pass, volume, volume.rebuild)
            elif job == "mix":
                yield partial(self._mix, volume)
            else:
                yield partial(load.perform, job, volume, volume.size)

    def fill_for_reshape(self, mib: int) -> None:
        """The first rows move to the slack at the disks' slow end. All later ones move nearby."""
        with idrstore.open(self._array) as volume:
            self._reshape_start = volume.size // 10 // MIB * MIB
            data = os.urandom(MIB)
            for number in range(mib):
                volume.write(self._reshape_start + number * MIB, data)

    def open_afresh(self) -> tuple[float, int]:
        """Seconds to the first read in a new process, and its peak bytes once the disks rest."""
        self.shelf.disks.drop_caches()
        command = [*PYTHON, "-c", _OPEN, str(self._array)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
            if not (child.stdout and (seconds := child.stdout.readline())):
                raise Error("the array did not open")
            self.shelf.disks.wait_until_idle()
            return float(seconds), peak_bytes(child.pid)

    def grow_in_place(self, slowdown: float | None) -> tuple[float, int, int]:
        """Seconds to fill the disks, and the volume's bytes before and after."""
        disks = self.shelf.disks
        with idrstore.open(self._array) as volume:
            before_bytes = volume.size
            disks.wait_until_idle()
            disks.pace(slowdown)
            try:
                return timed(partial(volume.reshape, size="max")), before_bytes, volume.size
            finally:
                disks.pace(None)

    @contextmanager
    def _ready_to_reshape(self) -> Iterator[Work]:
        """In a new process, for its memory's sake. It takes a step for each line that it reads."""
        command = [*PYTHON, "-c", _RESHAPE, str(self._array), self.shelf.spare]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:

            def answer() -> list[int]:
                if not (child.stdout and (line := child.stdout.readline())):
                    raise Error("the reshape has failed")
                return [int(word) for word in line.split()]

            def go_on() -> list[int]:
                if child.stdin:
                    os.write(child.stdin.fileno(), b"\n")
                return answer()

            def move(mib: int, seconds: float) -> tuple[float, float]:
                """Without the start, and if possible the last step: each writes all the maps."""

                def mib_at(done_rows: int, total_rows: int) -> float:
                    mark_bytes = done_rows / total_rows * size_bytes
                    return min(mib, (mark_bytes - self._reshape_start) / MIB)

                go_on()
                self.shelf.restart_log()
                start, before, done = time.perf_counter(), 0.0, mib_at(*answer())
                while done <= 1:  # steps that only pass over unwritten rows
                    self.shelf.restart_log()
                    start, done = time.perf_counter(), mib_at(*go_on())
                while (took := time.perf_counter() - start) < seconds and 2 * done - before < mib:
                    before, done = done, mib_at(*go_on())
                return done, took

            (size_bytes,) = answer()
            yield move
            self.reshape_peak_bytes = peak_bytes(child.pid)

    def _mix(self, volume: idrstore.Volume, count: int, seconds: float) -> tuple[float, float]:
        """Closing is timed too: a flush may leave stripes and tags to be written later."""
        done, took = load.perform("mix", volume, volume.size, count, seconds)
        return done, took + timed(volume.close)

    def _pass(
        self, volume: idrstore.Volume, start: Callable[..., object], mib: int, seconds: float
    ) -> tuple[float, float]:
        """The part of a scrub or rebuild that crosses the data, from its first report on."""
        marks = [(0.0, time.perf_counter())]

        def progress(done_rows: int, total_rows: int) -> None:
            done, now = min(mib, done_rows / total_rows * volume.size / MIB), time.perf_counter()
            if len(marks) == 1 and 0 < done < mib / 2:
                self.shelf.restart_log()
                marks[0] = done, now
            if done:
                marks.append((done, now))
            if done == mib or (done > marks[0][0] and now - marks[0][1] > seconds):
                raise _Enough

        with suppress(_Enough):
            start(progress=progress)
        return marks[-1][0] - marks[0][0], marks[-1][1] - marks[0][1]
