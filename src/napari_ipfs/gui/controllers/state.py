"""The one snapshot of state that every dock draws."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ipfs.acquisition import Site, Status, site_near, sites_of
from napari_ipfs.gui.controllers.experiment_model import ExperimentModel
from napari_ipfs.hardware import StagePosition
from napari_ipfs.notices import NoticeKind


class Owner(Enum):
    """Who has the microscope, or to whom it is passing."""

    USER = auto()
    """There is no run."""
    RUN = auto()
    PAUSING = auto()
    RETRACTING = auto()
    PAUSED = auto()
    """The run has lent it to the user."""
    RETRACTED = auto()
    """The same, with the objective backed off so that the slide can be taken off."""
    CONTINUING = auto()
    STOPPING = auto()


@dataclass(frozen=True)
class State:
    """What the microscope and the run are doing. The experiment is in `ExperimentModel`."""

    owner: Owner = Owner.USER
    is_connected: bool = False
    job_count: int = 0
    """The device jobs that the user is waiting for. Those of the live view do not count."""
    busy_text: str = ""
    """What the user is waiting for. It is empty for a job that cannot be cancelled."""
    message: str = ""
    message_is_problem: bool = False
    message_offers_undo: bool = False
    place: StagePosition | None = None
    """Where the stage is, if that is known."""
    sites: tuple[Site, ...] = ()
    """The positions that the run still visits, as at its start or in its latest pause."""
    times_s: tuple[float, ...] = ()
    """When each time point is planned, with the changes that wait for the end of a pause."""
    status: Status = field(default_factory=Status)
    outcome: NoticeKind | None = None
    """How the last run ended: completed, canceled or errored."""
    failure: str = ""
    """The error that ended the last run."""

    @property
    def has_run(self) -> bool:
        """Whether a run is under way, paused or not."""
        return self.owner is not Owner.USER

    @property
    def is_paused(self) -> bool:
        """Whether the run has lent the microscope to the user."""
        return self.owner in (Owner.PAUSED, Owner.RETRACTED)

    @property
    def is_used_by_run(self) -> bool:
        """Whether a run may be calling the devices."""
        return self.has_run and not self.is_paused

    @property
    def is_busy(self) -> bool:
        """Whether the user is waiting for a device job."""
        return self.job_count > 0

    @property
    def can_use_devices(self) -> bool:
        """Whether a device job would be accepted."""
        return self.is_connected and not self.is_busy and not self.is_used_by_run

    @property
    def can_edit(self) -> bool:
        """Whether the experiment, or the choice of microscope, may change."""
        return not self.has_run and not self.is_busy

    @property
    def can_adjust(self) -> bool:
        """Whether the exposures and the following of the cells may change."""
        return not self.is_used_by_run and not self.is_busy

    @property
    def can_set_up(self) -> bool:
        """Whether the devices may be used to change the experiment, or to start a run."""
        return self.can_edit and self.is_connected


class StateStore(QObject):
    """Holds the snapshot. Only controllers replace it, and only on the GUI thread."""

    changed = Signal()
    """Something other than the run's status has changed."""
    ticked = Signal()
    """Anything has changed. During a run, the status does several times a second."""

    def __init__(self, setup: ExperimentModel) -> None:
        super().__init__()
        self.state = State(is_connected=setup.connection is not None)
        self._setup = setup
        setup.changed.connect(self._note_connection)

    @property
    def sites(self) -> list[Site]:
        """The draft's positions or, during a run, the run's positions with each grid tile."""
        return list(self.state.sites) if self.state.has_run else sites_of(self._setup.draft)

    def site_in_view(self, place: StagePosition | None) -> int | None:
        """Return which of the `sites` is under the objective at this place."""
        return site_near(self.sites, place, self._setup.field_um / 2) if place else None

    def update(self, **changes: Any) -> None:
        """Replace some fields of the snapshot."""
        before, self.state = self.state, replace(self.state, **changes)
        if replace(before, status=self.state.status) != self.state:
            self.changed.emit()
        self.ticked.emit()

    def _note_connection(self) -> None:
        self.update(is_connected=self._setup.connection is not None)
