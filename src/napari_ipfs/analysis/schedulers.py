"""Runs tasks on this computer's threads, or on a dask.distributed cluster."""

import importlib.metadata
import os
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from napari_ipfs.errors import InputError, IPFSError
from napari_ipfs.storage import MANIFEST

if TYPE_CHECKING:
    from distributed import Client

ANSWER_TIMEOUT_S = 10.0
WORKER_TIMEOUT_S = 10.0
# Each thread holds one frame. More would only queue for the disk.
_MAX_THREADS = 4


@contextmanager
def executor_for(scheduler: str | None, folder: Path) -> Iterator[Executor]:
    """Yield an executor for a run folder: local threads, or the cluster at an address."""
    if scheduler is None:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as threads:
            try:
                yield threads
            finally:
                threads.shutdown(cancel_futures=True)
        return
    with _connect(scheduler) as client:
        from distributed import KilledWorker

        _check_workers(client, scheduler, folder)
        try:
            yield client.get_executor(pure=False)
        except (KilledWorker, CancelledError, OSError) as error:
            raise IPFSError(
                f"The cluster did not finish the analysis ({error}). Check it and try again: "
                "what was done so far is cached."
            ) from error


def _connect(address: str) -> Client:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            'A scheduler needs dask.distributed. Install it: pip install "napari-ipfs[cluster]"'
        ) from error
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        return Client(address, timeout=ANSWER_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f'No dask scheduler answers at "{address}" ({error}). Give the address that '
            "`dask scheduler` printed, such as tcp://127.0.0.1:8786, or none to work here."
        ) from error


def _check_workers(client: Client, address: str, folder: Path) -> None:
    """Reject a cluster on which the analysis would hang, or would find no frames."""
    try:
        client.wait_for_workers(1, timeout=WORKER_TIMEOUT_S)
    except TimeoutError as error:
        raise InputError(
            f'The scheduler at "{address}" has no workers. Start some with `dask worker`.'
        ) from error
    ours = importlib.metadata.version("napari-ipfs")
    versions = client.run(importlib.metadata.version, "napari-ipfs", on_error="return")
    if lacking := [worker for worker, version in versions.items() if version != ours]:
        raise InputError(f"The worker {lacking[0]} lacks napari-ipfs {ours}. Install it there.")
    has_folder = client.run(os.path.exists, str(folder / MANIFEST))
    if isolated := [worker for worker, found in has_folder.items() if not found]:
        raise InputError(
            f'The worker {isolated[0]} cannot see "{folder}". Put the run on a disk that this '
            "computer and every worker reach by the same path."
        )
