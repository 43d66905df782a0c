"""Where compiled code is kept when its usual folder cannot be written."""

import getpass
import os
import tempfile
from pathlib import Path


def private_folder() -> Path | None:
    """Return a temporary folder that only this user can write: the cache holds code that will be run."""
    owner = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir()) / f"gpusources-cache-{owner}"
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if os.name == "nt" or (status.st_uid == owner and not status.st_mode & 0o022) else None


def ensure_kernel_cache() -> None:
    """Call this before CuPy is imported, as that fails where CuPy cannot make its cache folder."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        os.environ["CUPY_CACHE_DIR"] = str((private_folder() or Path(tempfile.mkdtemp())) / "cupy")
