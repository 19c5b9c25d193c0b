"""Where caches go when the installation and the home folder are read-only."""

import os
import stat
import tempfile
from pathlib import Path

PRIVATE_PREFIX = "tdbem-cache-"


def private_folder(name: str) -> Path | None:
    """Return a lasting cache folder in the temporary directory that only this user can change.

    Return None if there can be none.
    """
    try:
        top = Path(tempfile.gettempdir(), f"{PRIVATE_PREFIX}{os.getuid()}")
        top.mkdir(mode=0o700, exist_ok=True)
        found = top.lstat()
        # Code is loaded from here, and anybody could have made a folder of this name.
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
            return None
        (top / name).mkdir(exist_ok=True)
    except OSError:
        return None
    return top / name


def _is_usable(folder: str) -> bool:
    """Create `folder` if need be, and return whether it can be written."""
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def set_matplotlib_cache() -> None:
    """Give matplotlib a private cache folder if its usual ones are read-only.

    Call this before matplotlib is imported. Otherwise it warns, and lists the fonts in every run.
    """
    if os.environ.get("MPLCONFIGDIR"):
        return
    homes = (
        os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
    )
    if all(_is_usable(os.path.join(home, "matplotlib")) for home in homes):
        return
    folder = private_folder("matplotlib")
    if folder:
        os.environ["MPLCONFIGDIR"] = str(folder)
