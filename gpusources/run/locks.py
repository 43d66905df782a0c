"""Locks on a folder: for one writer, or for any number of readers."""

import errno
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

from gpusources.errors import InputError

STATE = ".gpusources"  # within a folder: all that is not meant for its user
#: What a file system without `flock` answers, as Lustre and NFS may be mounted.
NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
#: Seconds. There the lock is a file that its holder keeps fresh. It lapses when another has seen no change for so long.
LEASE = 30.0


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Keep all others out of a folder. The lock of a process that has died blocks nothing for long."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / STATE / "lock", timeout=0, fallback_to_soft=False))
        except Timeout:
            raise InputError(f"{folder}: another run is writing there. Wait for it, or give another -o.") from None
        except OSError as error:
            if error.errno not in NO_FLOCK:
                raise
            stack.enter_context(_lease(folder, folder / STATE / "lease"))
        yield


def _lease(folder: Path, path: Path) -> AbstractContextManager[object]:
    """Return a lock, already held, that is only a file."""
    try:
        return SoftFileLease(path, lease_duration=LEASE).acquire(timeout=1.5 * LEASE)
    except Timeout:
        raise InputError(f"{folder}: another run is writing there, and holds {path}. Wait for it.") from None


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Keep writers out of a folder while it is read. Any number may read at once, and nothing is written for that."""
    with ExitStack() as stack:
        try:
            import fcntl

            fcntl.flock(stack.enter_context((folder / STATE / "lock").open("rb")), fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another run is writing there. Wait for it.") from None
        except (ImportError, OSError):  # the system has no such locks, or nothing has ever locked this folder
            pass
        yield
