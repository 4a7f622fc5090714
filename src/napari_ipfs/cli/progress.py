"""Progress bars and notices in the terminal."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress import Progress
from rich.progress_bar import ProgressBar
from rich.table import Table

from napari_ipfs.acquisition import Activity, FocusEngine, Status
from napari_ipfs.notices import Notice
from napari_ipfs.storage import Run, format_duration
from napari_ipfs.wording import printable

if TYPE_CHECKING:
    from napari_ipfs.alerts import Alerts


def run_with_progress(engine: FocusEngine, alerts: Alerts | None = None) -> Run:
    """Run an engine under a progress bar, printing its notices above it."""
    console = _console()

    def show(notice: Notice) -> None:
        # The error that ends a run is printed by the command, and retries are in the log.
        if notice.level != "error" and notice.kind != "retry":
            prefix = "Warning: " if notice.level == "warning" else ""
            console.print(
                f"{format_duration(notice.time_s):>8}  {prefix}{printable(notice.message)}",
                style="yellow" if prefix else None,
            )

    def print_later(notice: Notice) -> None:
        # Not on the run's thread: a selection in a Windows console blocks whoever prints.
        with suppress(RuntimeError):  # a late failure to send finds the printer shut down
            printer.submit(show, notice)

    def warn(text: str) -> None:
        if engine.status.activity == Activity.FINISHED:  # before that, it is a notice of the run
            print_later(Notice(engine.status.time_s, "warning", "alert", text))

    with ExitStack() as stack:
        if console.is_terminal:  # a log file needs no bar
            stack.enter_context(Live(console=console, get_renderable=lambda: _bar(engine.status)))
        printer = stack.enter_context(ThreadPoolExecutor(1))
        engine.notified.connect(print_later)
        if alerts:
            console.print(f"Sending to {alerts.describe()}.")
        if alerts is not None:
            stack.enter_context(alerts.watching(engine, warn))
        return engine.run()


def report_with_progress(
    folders: Sequence[Path], output: Path | None, scheduler: str | None = None
) -> None:
    """Write a report under a progress bar, and say where it is."""
    from napari_ipfs.analysis import write_report

    with progress_bar("Analysing") as advance:
        page = write_report(folders, output, scheduler=scheduler, progress=advance)
    _console().print(f"Report: {printable(str(page))}")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Show a bar in a terminal, and give the function that sets how much of it is done."""
    console = _console()
    if not console.is_terminal:
        yield lambda fraction: None
        return
    with Progress(console=console, transient=True) as progress:
        task = progress.add_task(label, total=1)
        yield lambda fraction: progress.update(task, completed=fraction)


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def _bar(status: Status) -> RenderableType:
    done, count = status.time_points_done, status.time_point_count
    words = [f"{done}/{count} time points", status.state, status.activity]
    if status.next_time_point_in_s:
        words.append(f"next in {format_duration(status.next_time_point_in_s)}")
    if status.end_in_s:
        words.append(f"ends in {format_duration(status.end_in_s)}")
    row = Table.grid(padding=(0, 1))
    row.add_row(ProgressBar(total=count, completed=done, width=12), ", ".join(words))
    return row
