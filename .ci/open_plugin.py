"""Opens each dock, a run folder and the sample data through napari. Fails on any error."""

import sys
import time
from collections.abc import Callable

import napari
import numpy as np
from npe2 import PluginManifest
from qtpy.QtTest import QTest

from napari_ipfs.gui.docks.markers.dock import MarkersDock
from napari_ipfs.gui.plugin.launcher import SetUpLauncher

PLUGIN = "napari-ipfs"


def wait_until(condition: Callable[[], object], what: str) -> None:
    """Handle Qt's events until the condition holds."""
    deadline = time.monotonic() + 120
    while not condition() and not errors and time.monotonic() < deadline:
        QTest.qWait(50)
    if errors:
        raise errors[0]
    if not condition():
        raise SystemExit(f"{what} did not open.")
    print(f"{what} opened.")


def shows_markers_dock() -> bool:
    """Return whether the first dock of the set-up is open."""
    return any(isinstance(each, MarkersDock) for each in viewer.window.dock_widgets.values())


def shows_kymograph() -> bool:
    """Return whether the run's tables have been read and drawn."""
    return bool(np.isfinite(viewer.layers["Marker kymograph"].data).any())


errors: list[BaseException] = []
viewer = napari.Viewer()
sys.excepthook = lambda kind, error, traceback: errors.append(error)  # errors in Qt's slots
try:
    contributions = PluginManifest.from_distribution(PLUGIN).contributions
    for widget in contributions.widgets:
        _, dock = viewer.window.add_plugin_dock_widget(PLUGIN, widget.display_name)
        if isinstance(dock, SetUpLauncher):  # it gives its place to the Markers dock
            wait_until(shows_markers_dock, widget.display_name)
        else:
            wait_until(lambda dock=dock: dock.session.state.can_use_devices, widget.display_name)

    viewer.open(sys.argv[1], plugin=PLUGIN)
    wait_until(shows_kymograph, "The run folder")
    viewer.layers.clear()

    viewer.open_sample(PLUGIN, "time-lapse")
    wait_until(shows_kymograph, "The sample data")

    # A dock imports this module, and pymmcore-widgets with it, only on a click.
    import napari_ipfs.gui.docks.parameters.sequence_editor  # noqa: F401
finally:
    sys.excepthook = sys.__excepthook__
    viewer.close()
