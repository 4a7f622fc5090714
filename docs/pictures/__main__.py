"""Writes every picture, or those named. Without a screen, put `xvfb-run -a` in front.

It needs the `dev` extra, and Chromium or Chrome for the tutorial's picture of the report.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from docs.pictures import frames, geometry, methods

IMAGES = Path(__file__).parents[1] / "images"
DRAWINGS = {
    "geometry": geometry.draw,
    "marks": frames.marks,
    "comparison": frames.comparison,
    "kymograph": frames.kymographs,
    "lock": methods.lock,
    "scan": methods.scan,
    "filter": methods.sample_filter,
}


@contextmanager
def new_user(scratch: Path) -> Iterator[Any]:
    """Yield someone who opens napari with default settings."""
    os.environ["NAPARI_CONFIG"] = str(scratch / "napari.yaml")  # read when napari is imported
    os.environ["NAPARI_IPFS_SETTINGS"] = str(scratch)
    os.environ["WAKEPY_FAKE_SUCCESS"] = "1"  # a virtual screen cannot be kept awake
    import napari
    from pytestqt.qt_compat import qt_api
    from pytestqt.qtbot import QtBot

    from tests.gui.user import User

    qt_api.set_qt_api(None)
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 768)
    os.environ["HOME"] = os.environ["USERPROFILE"] = str(scratch)  # so that "~" is shown
    try:
        yield User(viewer, QtBot(None), Path("~/runs"))
    finally:
        viewer.close()


def photograph(name: str, scratch: Path) -> None:
    """Photograph the steps of the tutorial, the plate picker or the demo."""
    with new_user(scratch) as user:
        from docs.pictures.demo import take_screenshot
        from docs.pictures.docks import Tutorial

        if name == "tutorial":
            photograph_page(Tutorial(user, IMAGES).follow(), scratch / "browser")
        elif name == "plate":
            Tutorial(user, IMAGES).pick_wells()
        else:
            take_screenshot(user.viewer, scratch, IMAGES / "demo.png", time_points=22)


def photograph_page(page: Path, profile: Path) -> None:
    """Photograph the top of the report."""
    browser = shutil.which("chromium") or shutil.which("google-chrome") or shutil.which("chrome")
    if not browser:
        sys.exit("Install Chromium or Chrome, and put it on the PATH.")
    options = ["--headless", "--disable-gpu", "--disable-background-networking", "--no-first-run"]
    options += ["--hide-scrollbars", "--window-size=1100,900", f"--user-data-dir={profile}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.append("--no-sandbox")  # Chromium does not start as root without it
    screenshot = f"--screenshot={IMAGES / 'report.png'}"
    subprocess.run([browser, *options, screenshot, page.as_uri()], check=True, timeout=120)


if __name__ == "__main__":
    choices = [*DRAWINGS, "tutorial", "plate", "demo"]
    parser = argparse.ArgumentParser(prog="python -m docs.pictures", description=__doc__)
    parser.add_argument("names", nargs="*", choices=choices)
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().names or choices:
            if name in DRAWINGS:
                DRAWINGS[name](IMAGES / f"{name}.png")
            else:
                Path(folder, name).mkdir()
                photograph(name, Path(folder, name))
