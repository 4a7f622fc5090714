"""Creates the files of an export or a movie. Each gets its name only when it is complete."""

import glob
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from napari_ipfs.atomic_write import PARTIAL_SUFFIX, remove_temporary, rename_with_retries, retry_io
from napari_ipfs.errors import InputError, RunExistsError, StorageError
from napari_ipfs.storage.files import exists
from napari_ipfs.storage.manifest import MANIFEST

_RAW_DATA = ("images", "markers", "samples")


def refuse_existing(paths: Iterable[Path]) -> None:
    """Raise if any of these files is there already."""
    for path in paths:
        with write_errors_explained(path):
            if exists(path):
                raise RunExistsError(
                    f'"{path}" already exists, and is never overwritten. Choose another place.'
                )


def refuse_raw_data(path: Path) -> None:
    """Raise if a path is among the images of a run."""
    resolved = path.resolve()
    for folder in (resolved, *resolved.parents):
        if folder.name.lower() in _RAW_DATA and (folder.parent / MANIFEST).is_file():
            raise InputError(
                f'"{folder}" holds the raw data of a run, so nothing else is written there. '
                "Choose another folder."
            )


def remove_partial_copies(paths: Iterable[Path]) -> None:
    """Remove what a killed export left of these files or folders."""
    for path in paths:
        for partial in list(path.parent.glob(f"{glob.escape(path.name)}.*{PARTIAL_SUFFIX}")):
            _remove(partial)


@contextmanager
def write_errors_explained(path: Path) -> Iterator[None]:
    """Turn an error of the system into a `StorageError` that tells the user what to do."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f'"{path}" cannot be written ({error.strerror or error}). Check the folder and its '
            "free space, or choose another."
        ) from error


@contextmanager
def new_path(path: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield where to write a file or a folder, which gets its name if no error is raised."""
    partial = path.with_name(f"{path.name}.{uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    with write_errors_explained(path), ExitStack() as cleanup:
        cleanup.callback(_remove, partial)
        refuse_raw_data(path)
        remove_partial_copies([path])
        retry_io(lambda: path.parent.mkdir(parents=True, exist_ok=True), brief=True)
        yield partial
        refuse_existing([] if overwrite else [path])
        rename_with_retries(partial, path)


def write_new(path: Path, write: Callable[[BinaryIO], object], *, overwrite: bool = False) -> None:
    """Let `write` fill a new file, from its start again if that fails."""

    def attempt() -> None:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())

    with new_path(path, overwrite=overwrite) as partial:
        retry_io(attempt, brief=True)


def _remove(partial: Path) -> None:
    shutil.rmtree(partial, ignore_errors=True)  # it leaves a file alone
    remove_temporary(partial)
