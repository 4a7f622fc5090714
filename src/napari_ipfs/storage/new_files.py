"""Files that get their name only when they are complete."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from napari_ipfs.errors import RunExistsError, StorageError

PARTIAL_SUFFIX = ".partial"

_RENAME_WAITS_S = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 5.0)


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """Write a file that nothing else writes, so that it is either complete on disk, or absent."""
    rename(write_partial(path, content), path)


def write_partial(path: Path, content: bytes | memoryview) -> Path:
    """Put a file on the disk under a passing name, and return that."""
    partial = path.with_name(path.name + PARTIAL_SUFFIX)
    path.parent.mkdir(parents=True, exist_ok=True)
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return partial


def sync_file(path: Path) -> None:
    """Make a file that something else wrote survive a power cut."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def replace_file(path: Path, content: bytes) -> None:
    """Write a file whole or not at all, even while another program writes the same one."""
    with _partial_beside(path) as partial:
        partial.write_bytes(content)
        rename(partial, path)


def refuse_existing(paths: Iterable[Path]) -> None:
    """Raise if any of these files is there already."""
    for path in paths:
        with suppress(PermissionError):  # writing will say so
            if path.exists():
                raise RunExistsError(
                    f'"{path}" already exists, and is never overwritten. Choose another folder.'
                )


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file that never replaces another."""
    try:
        with _partial_beside(path) as partial:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("xb") as file:
                yield file
            path.touch(exist_ok=False)  # renaming alone would replace a file made meanwhile
            rename(partial, path)
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f'"{path}" cannot be written ({error.strerror or error}). Check the folder and its '
            "free space, or choose another."
        ) from error


@contextmanager
def _partial_beside(path: Path) -> Iterator[Path]:
    partial = path.with_name(uuid4().hex[:8] + PARTIAL_SUFFIX)
    try:
        yield partial
    finally:
        with suppress(OSError):
            partial.unlink()


def rename(partial: Path, path: Path) -> None:
    """Outlast a virus scanner, which on Windows holds a new file so that it cannot be renamed."""
    for wait_s in _RENAME_WAITS_S:
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(wait_s)
    partial.replace(path)
