"""The life of a mount: mount, serve until told to stop, and take it down from the top."""

import contextlib
import os
import select
import shlex
import tempfile
import time
import urllib.parse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from idrstore.engine.report.reports import Status
from idrstore.engine.volume import Volume, note_cache_above
from idrstore.serve.holding import HeldVolume
from idrstore.serve.mount import server, table
from idrstore.serve.mount.ext4 import Ext4
from idrstore.serve.mount.files import VolumeFiles
from idrstore.serve.mount.parting_trim import trim_unmounted
from idrstore.serve.mount.shortcut import Shortcut
from idrstore.serve.threads import Threads

_MAX_SOURCE_CHARACTERS = 200
_LOOK_MILLISECONDS = 500
_CLOSE_SECONDS = 1.0


class Session:
    def __init__(self, array: Path, directory: Path, *, fs: bool) -> None:
        self._array = array
        self._directory = directory
        self._fs = fs
        self._ext4: Ext4 | None = None

    def status(self, volume: Volume) -> Status:
        """The array's status, and the trouble of the file system on it."""
        status = volume.status()
        if self._ext4 and not status["problem"] and self._ext4.has_stopped():
            directory = shlex.quote(str(self._directory))
            status["problem"] = f"the file system on {directory} is read-only after an error"
            status["next_step"] = f"idrstore unmount {directory}, then mount it again"
        return status

    def fs_directory(self) -> str | None:
        return str(self._directory) if self._fs else None

    def serve(
        self, volume: Volume, held: HeldVolume, stop_fd: int, on_ready: Callable[[], None]
    ) -> None:
        """Serve until the directory is unmounted or `stop_fd` is readable. The caller flushes."""
        with contextlib.ExitStack() as stack:
            unused_fd = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
            stack.callback(os.close, unused_fd)
            status = partial(self.status, volume)
            shortcut = Shortcut()
            stack.enter_context(shortcut.installed())
            threads = stack.enter_context(contextlib.closing(Threads(shortcut.wait_for_worker)))
            files = VolumeFiles(held, threads, status, partial(os.eventfd_write, unused_fd, 1))
            home = self._directory
            if self._fs:
                home = stack.enter_context(_private_directory(self._directory))
            ended_fd = stack.enter_context(server.serving(files, home, self._options(volume)))
            ends = select.poll()
            for end_fd in (stop_fd, ended_fd):
                ends.register(end_fd, select.POLLIN)
            if not self._fs:
                on_ready()
                while not ends.poll(_LOOK_MILLISECONDS):  # a signal may have woken another thread
                    pass
                return
            note_cache_above(volume)
            ext4 = Ext4(held, home / table.IMAGE_NAME, self._directory)
            stack.callback(ext4.unmount)
            ext4.mount()
            self._ext4 = ext4
            on_ready()
            ends.register(unused_fd, select.POLLIN)
            # The image is closed only when ext4 has gone, from every namespace and bind mount.
            while files.image_opens:
                if any(ready != unused_fd for ready, _ in ends.poll(_LOOK_MILLISECONDS)):
                    break
                with contextlib.suppress(BlockingIOError):
                    os.eventfd_read(unused_fd)
                ext4.follow_the_volume()
                if held.is_holding and not ext4.is_mounted():
                    # Whoever unmounts an array that has stopped does not expect its disks back.
                    held.stop_waiting_for_disks()
            ext4.unmount()
            if _falls_idle(files):
                trim_unmounted(volume, home / table.IMAGE_NAME)

    def _options(self, volume: Volume) -> set[str]:
        # Options must be ASCII, and a comma in the array's name must not begin another.
        source = urllib.parse.quote(bytes(self._array))[-_MAX_SOURCE_CHARACTERS:]
        access = "ro" if volume.read_only else "rw"
        names = f"fsname={source}", f"subtype={table.SUBTYPE}"
        return {access, "nosuid", "nodev", "noatime", "default_permissions", *names}


def _falls_idle(files: VolumeFiles) -> bool:
    """A loop device closes the image a moment after the unmount, unless ext4 lives on elsewhere."""
    deadline = time.monotonic() + _CLOSE_SECONDS
    while files.image_opens and time.monotonic() < deadline:
        time.sleep(0.01)
    return not files.image_opens


@contextlib.contextmanager
def _private_directory(fs_directory: Path) -> Iterator[Path]:
    homes = ("/run", os.environ.get("XDG_RUNTIME_DIR", ""))
    home = next((home for home in homes if os.access(home, os.W_OK)), None)
    path = Path(tempfile.mkdtemp(prefix=table.private_prefix(fs_directory), dir=home)).resolve()
    try:
        yield path
    finally:
        with contextlib.suppress(OSError):
            path.rmdir()
