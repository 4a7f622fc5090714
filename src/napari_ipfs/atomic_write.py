"""Writes a file so that it is never half written, and retries what fails for a moment."""

import errno
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from uuid import uuid4

from napari_ipfs.errors import IPFSError

PARTIAL_SUFFIX = ".partial"

_WAITS_S = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0, 3.0, 4.0, 5.0, 5.0)
_BRIEF_RETRIES = 4
# Waiting does not cure these.
_LASTING = {errno.EEXIST, errno.EISDIR, errno.ENAMETOOLONG, errno.ENOTDIR, errno.EROFS}
_logger = logging.getLogger(__name__)


def retry_io[T](
    action: Callable[[], T], *, brief: bool = False, give_up: threading.Event | None = None
) -> T:
    """Do a file operation that is safe to repeat, for up to 20 s or, if `brief`, half a second.

    A network share may drop its connection, and a virus scanner may hold a new file. Setting
    `give_up` ends the waiting. A `StorageError` is final.
    """
    give_up = give_up or threading.Event()
    for wait_s in _WAITS_S[: _BRIEF_RETRIES if brief else None]:
        try:
            return action()
        except OSError as error:
            if isinstance(error, IPFSError) or error.errno in _LASTING or give_up.is_set():
                raise
            _logger.info("A file operation failed, and is tried again in %g s: %s", wait_s, error)
            give_up.wait(wait_s)
    return action()


def replace_file(path: Path, content: bytes) -> None:
    """Write a file completely or not at all, even while another program writes the same file."""
    partial = path.with_name(uuid4().hex[:8] + PARTIAL_SUFFIX)
    try:
        retry_io(lambda: partial.write_bytes(content), brief=True)
        rename_with_retries(partial, path)
    finally:
        remove_temporary(partial)


def remove_temporary(path: Path) -> None:
    """Remove a temporary file. A failure is only logged, because it loses nothing."""
    try:
        retry_io(lambda: path.unlink(missing_ok=True), brief=True)
    except OSError as error:
        _logger.info("A temporary file could not be removed: %s", error)


def rename_with_retries(source: Path, target: Path, give_up: threading.Event | None = None) -> None:
    """Rename a file, which replaces any file of that name."""
    size = retry_io(source.stat, give_up=give_up).st_size

    def rename() -> None:
        try:
            source.replace(target)
        except FileNotFoundError:  # a network share may rename it and still report an error
            if source.exists() or target.stat().st_size != size:
                raise

    retry_io(rename, give_up=give_up)
