"""What the `resume` command needs: readers of its options, and its own command line."""

import os
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import typer

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import quoted
from napari_ipfs.storage import MANIFEST, Layout
from napari_ipfs.wording import printable


@contextmanager
def showing_how_to_resume(folder: Path, config: Path, *, has_urls: bool) -> Iterator[None]:
    """After Ctrl-C, print the command that continues the run, less any URLs for alerts."""
    try:
        yield
    except KeyboardInterrupt:
        folder, config = folder.expanduser().absolute(), config.expanduser().absolute()
        if (folder / MANIFEST).exists():
            is_module = Path(sys.argv[0]).name == "__main__.py"
            program = [sys.executable, "-m", "napari_ipfs"] if is_module else ["napari-ipfs"]
            words = [*program, "resume", str(folder), "--config", str(config)]
            line = command_line(words, windows=os.name == "nt")
            if has_urls:
                typer.echo("Give --notify and --heartbeat again: their URLs are never shown.")
            typer.echo(f"To continue the run:\n{printable(line)}")
        raise


def command_line(words: Sequence[str], *, windows: bool) -> str:
    """Quote a command for a POSIX shell, or for both cmd and PowerShell."""
    if not windows:
        return shlex.join(words)
    # A file name on Windows holds no double quote. Backslashes before the last one are doubled.
    return " ".join(
        word if re.fullmatch(r"[\w\\/:.-]+", word) else '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'
        for word in words
    )


def read_position(text: str) -> dict[str, object]:
    """Read a value of --add-position."""
    number = r"\s*([+-]?\d+(?:\.\d*)?)\s*"
    if not (match := re.fullmatch(rf"(?:(.*)=)?{number},{number},{number}", text)):
        raise InputError(
            f"--add-position: {quoted(text)} is not X,Y,Z or NAME=X,Y,Z. Write µm with decimal "
            "points, such as B2=900,400,1402.5."
        )
    name, x, y, z = match.groups()
    return {"name": name or None, "x": float(x), "y": float(y), "z": float(z)}


def read_exposure(text: str) -> tuple[str, float]:
    """Read a value of --exposure."""
    if not (match := re.fullmatch(r"(.+)=\s*(\d+(?:\.\d*)?)\s*(?:ms)?", text)):
        raise InputError(f"--exposure: {quoted(text)} is not CHANNEL=MS, such as GFP=20.")
    return match[1], float(match[2])


def read_index_or_name(text: str, layout: Layout) -> int | str:
    """Read a value of --drop-position."""
    names = [position.name for position in layout.positions]
    if not re.fullmatch(r"0|[1-9][0-9]*", text) or int(text) >= len(names):
        return text
    if text in names and names[int(text)] != text:
        raise InputError(
            f"--drop-position: {text} is the name of one position and the index of another, "
            f"{quoted(names[int(text)])}. Remove the position from the run's experiment.yaml."
        )
    return int(text)
