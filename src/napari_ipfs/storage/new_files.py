"""Create exported files whole, and never over another file."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from napari_ipfs.errors import RunExistsError, StorageError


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
    """Open a file that gets its name only when it is complete."""
    partial = path.with_name(f"{uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
        path.touch(exist_ok=False)  # renaming alone would replace a file made meanwhile
        partial.replace(path)
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f'"{path}" cannot be written ({error.strerror or error}). Check the folder and its '
            "free space, or choose another."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
