"""Decides whether a folder may take a new run. Nothing that it holds is ever overwritten."""

import itertools
import logging
from pathlib import Path

from filelock import FileLock

from napari_ipfs.atomic_write import PARTIAL_SUFFIX, rename_with_retries, retry_io
from napari_ipfs.errors import RunExistsError
from napari_ipfs.storage import manifest as names
from napari_ipfs.storage.files import exists
from napari_ipfs.storage.images import stored_frames
from napari_ipfs.storage.new_files import write_errors_explained
from napari_ipfs.storage.run import Run

_logger = logging.getLogger(__name__)

# What a run leaves if it is killed before it has written anything.
_LEFTOVERS = {names.LOCK, names.MANIFEST + PARTIAL_SUFFIX}


def check_unused(folder: Path, *, holds_lock: bool = False) -> None:
    """Raise unless the folder is absent or empty, or its run stopped before it took anything."""
    with write_errors_explained(folder):
        if not exists(folder) or (folder.is_dir() and not _entries(folder)):
            return
    can_resume = (folder / names.MANIFEST).exists()
    try:
        if can_resume and not has_begun(Run(folder)):
            if not holds_lock:
                with FileLock(folder / names.LOCK, timeout=0):  # it may still be learning
                    pass
            return
    except OSError as error:
        _logger.info('The run in "%s" is in use, or cannot be read: %s', folder, error)
    raise RunExistsError(
        f'"{folder}" already exists, and is never overwritten. Choose a new folder'
        + (", or resume that run." if can_resume else ".")
    )


def has_begun(run: Run) -> bool:
    """Return whether a run reached its first time point, even if a power cut took its tables."""
    images = run.path.glob("*/*.ome.zarr")
    has_rows = not (run.time_points.empty and run.frames.empty)
    return has_rows or exists(run.path / names.UNLISTED) or any(map(stored_frames, images))


def set_aside_attempt(folder: Path) -> None:
    """Move the files of a run that never began into a subfolder, to make room for another."""
    if not exists(folder / names.MANIFEST):
        return
    attempts = (folder / names.EARLIER / f"attempt_{n}" for n in itertools.count(1))
    attempt = next(path for path in attempts if not exists(path / names.MANIFEST))
    retry_io(lambda: attempt.mkdir(parents=True, exist_ok=True))
    # The manifest goes last, so that a kill in between leaves a run that has not begun.
    for entry in sorted(_entries(folder), key=lambda entry: entry.name == names.MANIFEST):
        rename_with_retries(entry, attempt / entry.name)


def _entries(folder: Path) -> list[Path]:
    has_attempt = (folder / names.EARLIER / "attempt_1").is_dir()
    ours = _LEFTOVERS | ({names.EARLIER} if has_attempt else set())
    return [entry for entry in folder.iterdir() if entry.name not in ours]
