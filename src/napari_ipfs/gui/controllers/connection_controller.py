"""Chooses the microscope: napari-micromanager's if it has one, a configuration, or the virtual."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import napari
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.gui.controllers.connection import (
    Connection,
    connect_configuration,
    connect_shared,
    connect_virtual,
    micromanager_window,
)
from napari_ipfs.gui.controllers.device_queue import DeviceQueue
from napari_ipfs.gui.workers.job_queue import OnError, action, log_and_continue
from napari_ipfs.gui.workers.timers import repeating
from napari_ipfs.hardware import (
    MicroscopeInfo,
    explain_load_failure,
    read_microscope_info,
    remember_adapters,
)

_POLL_INTERVAL_MS = 500


class ConnectionController(QObject):
    """Connects, and follows napari-micromanager when it loads or replaces its core."""

    _reloaded = Signal()

    def __init__(self, viewer: napari.Viewer, devices: DeviceQueue) -> None:
        super().__init__()
        self._viewer, self._devices = viewer, devices
        self._setup, self._store = devices.setup, devices.store
        self._seen_core: object = None
        self._is_reloaded = False
        self._reloaded.connect(self._on_reload)
        self._timer = repeating(self, _POLL_INTERVAL_MS, self._follow_micromanager)
        self._timer.start()

    @property
    def last_configuration(self) -> str:
        """The last configuration's path. Only the user may load it: loading can move devices."""
        return self._setup.settings_store.get("configuration")

    @property
    def can_share(self) -> bool:
        """Whether napari-micromanager is open, with a microscope."""
        window = micromanager_window(self._viewer)
        return window is not None and bool(window.core.getCameraDevice())

    def use_default(self) -> None:
        """Connect to napari-micromanager's microscope, or else to the virtual one."""
        if self.can_share:
            self._follow_micromanager()
        else:
            self.use(connect_virtual)

    def use_shared(self) -> None:
        """Connect to napari-micromanager's microscope."""
        self.use(partial(connect_shared, micromanager_window(self._viewer).core))

    @action
    async def load(self, path: Path, refuse: OnError, adapters: Path | None = None) -> None:
        """Load a Micro-Manager configuration. A folder of `adapters` is kept if it works."""
        if micromanager_window(self._viewer) is None:
            await self.switch_to(partial(connect_configuration, path, adapters), refuse)
        else:
            # Two cores cannot share the ports, so load it into napari-micromanager's core. That
            # rebuilds its toolbars, and must therefore happen on the GUI thread.
            unload = partial(_unload, self._setup.connection)
            await self._devices.release_and_run("Connecting…", unload, refuse)
            window = micromanager_window(self._viewer)
            try:
                if adapters:
                    window.core.setDeviceAdapterSearchPaths([str(adapters)])
                window.core.loadSystemConfiguration(path)
            except Exception as error:  # device adapters may raise any type of error
                self._failed(refuse, explain_load_failure(window.core, path, error))
                return
            self._is_reloaded = True
            self._follow_micromanager()
        if adapters:
            self._devices.show_message(remember_adapters(adapters))

    async def switch_to(
        self, connect: Callable[[], Connection], refuse: OnError | None = None
    ) -> None:
        """Switch to the microscope that `connect` returns, and wait until it is ready."""
        old = self._setup.connection

        def work() -> tuple[Connection, MicroscopeInfo]:
            _unload(old)
            connection = connect()
            return connection, read_microscope_info(connection.core)

        failed = partial(self._failed, refuse or self._devices.show_error)
        connection, info = await self._devices.release_and_run("Connecting…", work, failed)
        self._setup.use(connection, info)
        if connection.kind == "configuration":
            self._setup.settings_store.set("configuration", connection.config)
        self._store.update(place=None)
        await self._devices.run("Connecting…", lambda control: None)

    use = action(switch_to)

    def close(self) -> None:
        """Stop polling, and free the ports of a configuration that we loaded."""
        self._timer.stop()
        _unload(self._setup.connection)

    def _failed(self, refuse: OnError, error: Exception) -> None:
        if (old := self._setup.connection) and old.kind != "virtual":
            self._setup.disconnect_microscope()
        refuse(error)

    def _on_reload(self) -> None:
        self._is_reloaded = True
        if (connection := self._setup.connection) and connection.kind == "shared":
            self._setup.disconnect_microscope()

    def _emit_reloaded(self) -> None:
        self._reloaded.emit()  # from any thread

    def _follow_micromanager(self) -> None:
        if not self._store.state.can_edit:
            return
        if (window := micromanager_window(self._viewer)) is None:
            return
        if window.core is not self._seen_core:
            self._seen_core = window.core
            window.core.events.systemConfigurationLoaded.connect(self._emit_reloaded)
            self._on_reload()
        if self._is_reloaded and self.can_share and not window.core.mda.is_running():
            self._is_reloaded = False
            self.use_shared()


def _unload(connection: Connection | None) -> None:
    if connection is not None and connection.kind == "configuration":
        with log_and_continue("The microscope's devices could not be unloaded."):
            connection.core.unloadAllDevices()
