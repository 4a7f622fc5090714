"""The two ways in which the files of a run are written: whole, or by appending.

Every write here is safe to repeat, so the caller may retry it.
"""

import logging
import os
import sys
from collections.abc import Callable
from io import FileIO
from pathlib import Path
from uuid import uuid4

from napari_ipfs.atomic_write import PARTIAL_SUFFIX, retry_io

_logger = logging.getLogger(__name__)


def exists(path: Path) -> bool:
    """Return whether a file is there, or raise. `Path.exists` takes any error for its absence."""

    def look() -> bool:
        try:
            path.stat()
        except FileNotFoundError, NotADirectoryError:
            return False
        return True

    return retry_io(look, brief=True)


def read_file(path: Path, offset: int = 0) -> bytes:
    """Return a file from an offset on. Any error but a missing file is retried briefly."""

    def read() -> bytes | FileNotFoundError:
        try:
            with path.open("rb") as file:
                file.seek(offset)
                return file.read()
        except FileNotFoundError as error:
            return error

    content = retry_io(read, brief=True)
    if isinstance(content, FileNotFoundError):
        raise content
    return content


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """Write a file atomically and sync it to the disk. Nothing else may write the same file."""
    partial = path.with_name(path.name + PARTIAL_SUFFIX)
    write_synced(partial, content)
    partial.replace(path)


def write_synced(path: Path, content: bytes | memoryview) -> None:
    """Write a file and sync it to the disk."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def drop_from_cache(path: Path) -> None:
    """Let the system use the memory of a synced file for the next one. Only Linux offers this."""
    if sys.platform == "linux":
        try:
            with path.open("rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        except OSError as error:
            _logger.debug('"%s" stays in the cache: %s', path, error)


class OpenFile:
    """A file that stays open. After an error it is opened again, as a network share requires."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: FileIO | None = None

    def write_at(self, offset: int, content: bytes, *, sync: bool = False) -> None:
        """Write over whatever is at an offset."""
        try:
            if self._file is None:
                self.path.touch()
                self._file = self.path.open("r+b", buffering=0)
            self._file.seek(offset)
            while content:
                content = content[self._file.write(content) :]
            if sync:
                os.fsync(self._file.fileno())
        except OSError:
            self.close()
            raise

    def read(self) -> bytes | None:
        """Return all of the open file, even if another file has taken its name."""
        if self._file is None:
            return None
        self._file.seek(0)
        return self._file.readall()

    def close(self) -> None:
        """Close the file. What had to reach the disk was synced, so an error is only logged."""
        file, self._file = self._file, None
        try:
            if file is not None:
                file.close()
        except OSError as error:
            _logger.info('"%s" could not be closed: %s', self.path, error)


class AppendedFile:
    """A file that only grows. What is not yet synced is kept, to be written again after an error.

    `repair` gets what the file holds, and returns the content to continue from. If that is another
    content, and not only a longer or a shorter one, the file is first copied to `backup_folder`.
    """

    def __init__(
        self, path: Path, backup_folder: Path, repair: Callable[[bytes], bytes] = bytes
    ) -> None:
        self._file = OpenFile(path)
        self._backup_folder = backup_folder
        self._repair = repair
        self._synced_size = 0
        self._unsynced = bytearray()
        self._written: int | None = 0
        """How much of `_unsynced` the file holds, or None after an error."""

    def open(self, content: bytes | None = None) -> None:
        """Create the file, or get ready to continue it. `content` replaces what it holds."""
        path = self._file.path
        self._file.close()
        found = read_file(path) if exists(path) else None
        content = self._repair(found or b"") if content is None else content
        if found and not (found.startswith(content) or content.startswith(found)):
            write_whole(self._backup_folder / f"{path.stem}_{uuid4().hex[:8]}{path.suffix}", found)
        if content != found:
            write_whole(path, content)
        del self._unsynced[: self._written or 0]
        self._synced_size, self._written = len(content), 0
        self._file.write_at(self._synced_size, b"")

    def add(self, content: bytes) -> None:
        """Add to what the next `flush` writes."""
        self._unsynced += content

    def flush(self, *, sync: bool = False) -> None:
        """Write what was added. With `sync`, it then survives a power cut."""
        if not self._unsynced:
            return
        try:
            if self._was_replaced():
                self._take_back()
            written = self._written or 0
            content = bytes(self._unsynced[written:])
            self._file.write_at(self._synced_size + written, content, sync=sync)
        except OSError:
            self._written = None
            self._file.close()
            raise
        if sync:
            self._synced_size += len(self._unsynced)
            self._unsynced.clear()
        self._written = len(self._unsynced)

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _was_replaced(self) -> bool:
        path = self._file.path
        if self._written is None:
            return not 0 <= path.stat().st_size - self._synced_size <= len(self._unsynced)
        return not exists(path) or path.stat().st_size != self._synced_size + self._written

    def _take_back(self) -> None:
        """Undo a save by another program, which lacks the rows added since it opened the file."""
        _logger.info('"%s" was changed by another program during the run.', self._file.path)
        ours = self._file.read()
        # If it was overwritten in place, only the other program's version is left.
        is_intact = ours is not None and len(ours) == self._synced_size + (self._written or 0)
        self.open(ours if is_intact else None)
