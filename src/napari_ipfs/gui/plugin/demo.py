"""Simulated runs to try the plugin on: the demo, and the small run of File > Open Sample."""

import atexit
import shutil
import tempfile
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import napari
from qtpy.QtGui import QGuiApplication

from napari_ipfs.acquisition import run
from napari_ipfs.errors import InputError
from napari_ipfs.experiment import Limits
from napari_ipfs.gui.controllers.connection import connect_virtual
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.docks.drift.dock import DriftDock
from napari_ipfs.gui.docks.drift.start_flow import begin_run
from napari_ipfs.gui.docks.markers.dock import MarkersDock
from napari_ipfs.gui.docks.parameters.dock import ParametersDock
from napari_ipfs.gui.plugin.comparison import Comparison, Untracked, run_untracked
from napari_ipfs.gui.plugin.reader import read_layers
from napari_ipfs.gui.workers.job_queue import action, error_message
from napari_ipfs.simulation import SCENARIOS, Scene, VirtualMicroscope
from napari_ipfs.storage import check_unused

# A stack, so that the sample's own kymograph can show that it stays in focus.
_PLANES_IN_Z_RANGE = 3
_POSITIONS = 2
_COLONY_AGE = 0.7  # a younger colony is a speck in the first seconds
_WATCH_INTERVAL_S = 300.0
_SPEED = 1800.0
_WINDOW = 1500, 850


def open_demo(scenario_name: str, output: Path | None) -> None:
    """Open napari on a scenario, run it, and return when napari is closed.

    The run is kept in `output`, or else deleted at the end.
    """
    if scenario_name not in SCENARIOS:
        raise InputError(
            f'There is no scenario "{scenario_name}". Choose from {", ".join(SCENARIOS)}.'
        )
    with ExitStack() as stack:
        temporary = tempfile.TemporaryDirectory(prefix="napari-ipfs-", ignore_cleanup_errors=True)
        scratch = Path(stack.enter_context(temporary))
        output = (output or scratch / "demo").expanduser().absolute()
        check_unused(output)
        viewer = napari.Viewer(title="napari: iPFS demo")
        if screen := QGuiApplication.primaryScreen():  # napari's first window is too small
            room = screen.availableGeometry()
            viewer.window.resize(min(room.width(), _WINDOW[0]), min(room.height(), _WINDOW[1]))
        session = start_demo(viewer, scenario_name, output, scratch)
        stack.callback(session.close)
        napari.run()


def start_demo(viewer: napari.Viewer, scenario_name: str, output: Path, scratch: Path) -> Session:
    """Open the three docks in a viewer, and run a scenario beside its untracked twin."""
    scenario = SCENARIOS[scenario_name]
    scene = scenario.scene.replace(colony_age=_COLONY_AGE)
    microscope = VirtualMicroscope(scene, log=False)
    step_um = round(scenario.experiment(microscope).focus.z_range / _PLANES_IN_Z_RANGE, 1)
    settings: dict[str, Any] = {
        "sequence": {
            "z_plan": {"range": round(2 * _PLANES_IN_Z_RANGE * step_um, 1), "step": step_um}
        },
        "positions": _POSITIONS,
        "watch_interval": _WATCH_INTERVAL_S,
    }
    settings |= scenario.settings
    experiment = scenario.experiment(microscope, **settings)
    session = Session(viewer)
    session.setup.settings_store.is_read_only = True
    session.running.speed = _SPEED
    for dock in (MarkersDock, ParametersDock, DriftDock):
        dock.open_in(viewer)

    comparison = Comparison(session)

    def simulate_twin() -> Untracked:
        twin = VirtualMicroscope(scene)
        changes = settings | {"method": "none", "correct_xy": False, "follow_sample": None}
        return run_untracked(twin, scenario.experiment(twin, **changes), scratch / "untracked")

    @action
    async def start() -> None:
        untracked = await session.files.run(
            simulate_twin, lambda error: comparison.line.setText(error_message(error))
        )
        comparison.show_beside_next_run(untracked)
        await session.microscopes.switch_to(partial(connect_virtual, microscope))
        session.setup.load(experiment)
        session.setup.confirm(Limits(experiment.focus.z_limits, scene.toward_sample))
        await begin_run(session, output)

    start()
    return session


def make_sample_data() -> list[Any]:
    """Return the layers of a simulated time-lapse of beads on a drifting slide."""
    return read_layers(_simulate())


@cache
def _simulate() -> Path:
    scratch = tempfile.mkdtemp(prefix="napari-ipfs-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    scope = VirtualMicroscope(Scene(frame_shape=(128, 128)), log=False)
    experiment = scope.experiment(
        time_points=12,
        positions=2,
        sequence={"z_plan": {"range": 6, "step": 1}},
        method="scan",
        watch_interval=600,
    )
    return run(experiment, core=scope.core, output=Path(scratch, "sample"), clock=scope.clock).path
