"""Being a daemon: going into the background, saying when it is ready, hearing when to stop."""

import contextlib
import ctypes
import gc
import logging
import os
import signal
import socket
import sys
import syslog
from collections.abc import Iterator

_PR_SET_IO_FLUSHER = 57
_SWITCH_SECONDS = 0.002
"""The longest that a commit or a rebuild keeps the GIL from a request. Python's own is 5 ms."""
_OBJECTS_PER_COLLECTION = 100_000
"""A commit makes tens of thousands of objects, and frees them all without the collector."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


class Daemon:
    """With `background` it forks, so make it before any thread starts.

    Only the child returns. It keeps the terminal until `ready`, so an error while starting is
    printed as usual, and the parent exits with the child's status.
    """

    def __init__(self, *, background: bool) -> None:
        self._ready_fd = _fork() if background else None
        logging.basicConfig(format="idrstore: %(message)s")
        # Page reclaim must not wait on the process that would write the pages. Threads inherit
        # the mark; without CAP_SYS_RESOURCE it is refused, and we go on without it.
        ctypes.CDLL(None).prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0)))

    def ready(self) -> None:
        """Tell systemd, or the waiting parent, that requests are being served."""
        gc.freeze()  # or each full collection would stall requests to walk the imported modules
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        sys.setswitchinterval(_SWITCH_SECONDS)
        _keep_freed_memory()
        _notify_systemd()
        if self._ready_fd is None:
            return
        sys.stdout.flush()
        sys.stderr.flush()
        os.chdir("/")
        null_fd = os.open(os.devnull, os.O_RDWR)
        for fd in (0, 1, 2):
            os.dup2(null_fd, fd)
        os.close(null_fd)
        syslog.openlog("idrstore", syslog.LOG_PID, syslog.LOG_DAEMON)
        logging.basicConfig(format="%(message)s", handlers=[_Syslog()], force=True)
        with contextlib.suppress(BrokenPipeError):
            os.write(self._ready_fd, b"+")
        os.close(self._ready_fd)


@contextlib.contextmanager
def stop_signals() -> Iterator[int]:
    """Give a descriptor that becomes readable on SIGINT, SIGTERM or SIGHUP.

    Inside, those signals interrupt nothing, so a second Ctrl-C cannot cut the last flush short.
    """
    fd = os.eventfd(0)
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    previous = {n: signal.signal(n, lambda *_: os.eventfd_write(fd, 1)) for n in numbers}
    try:
        yield fd
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        os.close(fd)


def _keep_freed_memory() -> None:
    """Or glibc would return each batch of payloads to the kernel, and fault in the next anew."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)  # or each thread would keep its own
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 96 << 20)


def _fork() -> int:
    read_fd, write_fd = os.pipe()
    sys.stdout.flush()
    sys.stderr.flush()
    child = os.fork()
    if child == 0:
        os.close(read_fd)
        os.setsid()
        return write_fd
    os.close(write_fd)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: os.kill(child, received))
    if os.read(read_fd, 1):
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os._exit(status if status > 0 else 1)


def _notify_systemd() -> None:
    address = os.environ.pop("NOTIFY_SOCKET", None)
    if address:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
            sock.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)


class _Syslog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        priority = syslog.LOG_ERR if record.levelno >= logging.ERROR else syslog.LOG_WARNING
        syslog.syslog(priority, self.format(record).encode(errors="replace").decode())
