"""Keeps a second run off a checkpoint, by a lock that the system drops when its process ends."""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# The system's locks belong to a process, so they do not keep its own threads apart.
_held: set[tuple[int, Path]] = set()
_guard = threading.Lock()


class Busy(Exception):
    """Another run has the file."""


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold `<path>.lock` for the block. Where it cannot be made or locked, do without."""
    lock = path.with_name(path.name + ".lock")
    key = os.getpid(), lock
    with ExitStack() as stack:
        with _guard:
            if key in _held:
                raise Busy
            _held.add(key)
        stack.callback(_held.discard, key)
        with suppress(OSError):
            lock.parent.mkdir(parents=True, exist_ok=True)
            stack.callback(_release, lock, _acquire(lock))
        yield


def _acquire(lock: Path) -> int:
    while True:
        with ExitStack() as stack:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            _lock(descriptor)
            # Its last holder may have removed the file since it was opened here.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), lock.stat()):
                    stack.pop_all()
                    return descriptor


def _lock(descriptor: int) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            # Unlike `flock`, this is not inherited by forked workers.
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise Busy from None
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise


def _release(lock: Path, descriptor: int) -> None:
    """The file goes while it is still held. Windows removes it only once nobody has it open."""
    steps = [lock.unlink, lambda: os.close(descriptor)]
    for step in reversed(steps) if sys.platform == "win32" else steps:
        with suppress(OSError):
            step()
