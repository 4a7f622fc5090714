"""Chooses the report's file and writes it. Only an earlier report is ever overwritten."""

import itertools
import logging
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

from napari_ipfs.analysis.measure_stacks import Progress, measure_stacks
from napari_ipfs.analysis.report.page import SIGNATURE, describe_run, render
from napari_ipfs.analysis.run_analysis import RunAnalysis
from napari_ipfs.atomic_write import replace_file
from napari_ipfs.errors import InputError, StorageError
from napari_ipfs.storage import AlignedFrames, Run
from napari_ipfs.storage.new_files import refuse_raw_data, write_errors_explained

_logger = logging.getLogger(__name__)

RunLike = Run | str | PathLike[str]

_MEASURING_SHARE = 0.85


def write_report(
    runs: RunLike | Iterable[RunLike],
    output: str | PathLike[str] | None = None,
    *,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Path:
    """Write one self-contained HTML page that tells whether a run stayed in focus.

    Parameters
    ----------
    runs
        A run or its folder, finished or not. Several are also compared.
    output
        The file, or a folder for it. By default report.html in the run folder (comparison.html
        in the first of several), or in the working folder if that is read-only. Only an earlier
        report is ever replaced.
    scheduler
        The address of a dask.distributed scheduler, whose workers see the run at the same path.
    progress
        Called in this thread with the fraction done. It may raise, to cancel.

    Returns
    -------
    Path
        The page.

    Raises
    ------
    StorageError
        If a folder is not a run, or the page cannot be written.
    InputError
        If there is no run, `output` is a file that is not a report, or the scheduler cannot
        be used.
    """
    given = [runs] if isinstance(runs, Run | str | PathLike) else list(runs)
    if not given:
        raise InputError("There is no run to report on. Give at least one run folder.")
    opened = [run if isinstance(run, Run) else Run(run) for run in given]
    path = _choose_path(opened, output)

    sections = []
    for index, run in enumerate(opened):

        def advance(step: int, fraction: float, index: int = index) -> None:
            if progress:
                progress((index + _MEASURING_SHARE * (step + fraction) / 3) / len(opened))

        advance(0, 0.0)
        analysis, aligned = RunAnalysis(run, progress=partial(advance, 0)), AlignedFrames(run)
        _ = analysis.images  # it reports to the same step of the progress
        aligned.measure(range(len(analysis.names)), partial(advance, 1))
        kymographs = measure_stacks(run, scheduler, partial(advance, 2), frames=analysis.frames)
        sections.append(describe_run(analysis, aligned, kymographs, len(opened)))
    content = render(sections).encode("utf-8", "replace")
    _check_replaceable(path)  # the analysis may have taken an hour
    with write_errors_explained(path):
        replace_file(path, content)
    if progress:
        progress(1.0)
    return path


def _choose_path(runs: Sequence[Run], output: str | PathLike[str] | None) -> Path:
    stem = "report" if len(runs) == 1 else "comparison"
    if output is not None:
        path = Path(output).expanduser().absolute()
        refuse_raw_data(path)
        with write_errors_explained(path):
            path = _free_name(path, stem) if path.is_dir() else path
            path.parent.mkdir(parents=True, exist_ok=True)
            _try_writing(path.parent)
        _check_replaceable(path)
        return path
    for folder, name in _default_locations(runs[0].path, stem):
        try:
            _try_writing(folder)
        except OSError as error:
            _logger.info('The report cannot be written in "%s": %s', folder, error)
            continue
        return _free_name(folder, name)
    raise StorageError("No folder for the report can be written. Give an output file.")


def _default_locations(run_folder: Path, stem: str) -> Iterator[tuple[Path, str]]:
    yield run_folder, stem
    yield Path.cwd(), f"{run_folder.name}-{stem}"
    yield Path(tempfile.mkdtemp(prefix="napari-ipfs-")), stem


def _try_writing(folder: Path) -> None:
    # Permissions are unreliable on Windows and on network disks, so try to create a file.
    probe = folder / f".{uuid.uuid4().hex}.partial"
    probe.touch(exist_ok=False)
    probe.unlink()


def _free_name(folder: Path, stem: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(filter(_is_replaceable, (folder / f"{name}.html" for name in names)))


def _is_replaceable(path: Path) -> bool:
    try:
        if not path.is_file():
            return not (path.exists() or path.is_symlink())
        with path.open("rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE.encode()
    except OSError as error:
        _logger.info('"%s" cannot be read, so it is not replaced: %s', path, error)
        return False


def _check_replaceable(path: Path) -> None:
    if not _is_replaceable(path):
        raise InputError(
            f'"{path}" exists and is not a report, so it is not overwritten. Choose another name.'
        )
