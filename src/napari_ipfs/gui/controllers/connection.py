"""The microscopes that the plugin can drive."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import napari
from pymmcore_plus import CMMCorePlus
from qtpy.compat import isalive

from napari_ipfs.clock import Clock, SystemClock
from napari_ipfs.experiment import Draft, Followed
from napari_ipfs.hardware import load_microscope
from napari_ipfs.simulation import VirtualClock, VirtualMicroscope

VIRTUAL_SETUP_SPEED = 5.0
"""The virtual clock's speed outside a run. In real time, the live view would be jerky."""


@dataclass(frozen=True, eq=False)
class Connection:
    """A core, and where it came from."""

    kind: Literal["virtual", "configuration", "shared"]
    name: str
    core: CMMCorePlus
    config: str = ""
    """The path of its configuration, if it has one."""
    clock: Clock = field(default_factory=SystemClock)
    virtual: VirtualMicroscope | None = None

    @property
    def key(self) -> str:
        """The key under which this microscope's settings are stored."""
        return self.config or self.kind

    def first_draft(self) -> Draft:
        """Return the initial draft. For the virtual microscope, it has positions already."""
        draft = Draft()
        if self.virtual is not None:
            ready = Draft.of(self.virtual.experiment(follow_sample={}))  # it may have no mark
            focus = {name: ready.focus[name] for name in ("channel", "toward_sample")}
            draft = Draft(ready.sequence, (), focus, ready.hardware)
        return draft.following(Followed.BOTH, sideways=bool(self.core.getXYStageDevice()))

    def set_speed(self, speed: float | None) -> None:
        """Set how fast a virtual microscope's time passes. A real one keeps real time."""
        if isinstance(self.clock, VirtualClock):
            self.clock.speed = speed


def connect_virtual(microscope: VirtualMicroscope | None = None) -> Connection:
    """Return a connection to a virtual microscope, by default a new one."""
    if microscope is None:  # on the sample, where a set-up begins
        sample = VirtualMicroscope(log=False).truth.position(0)
        microscope = VirtualMicroscope(stage_um=sample, log=False)
    connection = Connection(
        "virtual", "Virtual microscope", microscope.core, "", microscope.clock, microscope
    )
    connection.set_speed(VIRTUAL_SETUP_SPEED)
    return connection


def connect_configuration(path: Path, adapters: Path | None = None) -> Connection:
    """Load a Micro-Manager configuration into a new core."""
    core = load_microscope(path, adapters)
    return Connection("configuration", path.name, core, str(path.absolute()))


def connect_shared(core: CMMCorePlus) -> Connection:
    """Return a connection to napari-micromanager's core."""
    return Connection("shared", "napari-micromanager", core, core.systemConfigurationFile() or "")


def micromanager_mda(viewer: napari.Viewer) -> Any:
    """Return the widget in napari-micromanager's MDA tab, if that tab has been opened."""
    if micromanager_window(viewer) is None:
        return None
    from pymmcore_widgets import MDAWidget  # slow, unless napari-micromanager has imported it

    docked = viewer.window.dock_widgets.values()
    widgets = (each for each in docked if isinstance(each, MDAWidget))
    # It deletes the tab when it replaces its core, and napari still lists the old one.
    return next((each for each in widgets if isalive(each)), None)  # type: ignore[no-untyped-call]


def micromanager_window(viewer: napari.Viewer) -> Any:
    """Return napari-micromanager's main window, if it is open in this viewer.

    Its `core` is replaced when some configurations are loaded, so ask for that each time.
    """
    if (plugin := sys.modules.get("napari_micromanager")) is None:
        return None
    docked = viewer.window.dock_widgets.values()
    return next((widget for widget in docked if isinstance(widget, plugin.MainWindow)), None)
