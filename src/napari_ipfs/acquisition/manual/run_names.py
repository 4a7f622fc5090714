"""Names the folder of a new run."""

import os
import re
from datetime import datetime
from itertools import count
from pathlib import Path

MAX_RUN_NAME_LENGTH = 40
"""In characters. Windows limits the length of the paths inside the folder."""

_SEPARATORS = re.compile(r'[\s<>:"/\\|?*\x00-\x1f]+')


def new_run_folder(parent: Path, name: str = "") -> Path:
    """Return a folder that does not exist yet, named for the present minute and the run's name.

    Spaces, and characters that Windows refuses, become hyphens.
    """
    safe_name = _SEPARATORS.sub("-", name)[:MAX_RUN_NAME_LENGTH].strip("-")
    stem = f"run-{datetime.now():%Y-%m-%d-%H%M}-{safe_name}".rstrip("-.")
    return unused_path(parent, stem)


def unused_path(parent: Path, stem: str) -> Path:
    """Return a path in a folder with this name, and with a number too if that name is taken."""
    folders = (parent / (f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(folder for folder in folders if not os.path.lexists(folder))
