"""An experiment: what to image, which markers to follow, and how."""

from pathlib import Path
from typing import Self

import yaml
from pydantic import Field, model_validator
from useq import MDASequence

from napari_ipfs.experiment.settings import FocusSettings, HardwareSettings, Marker, Settings


class Experiment(Settings):
    """Everything that a run needs besides the microscope and an output folder."""

    sequence: MDASequence = Field(description="What to image: a time-first useq sequence.")
    markers: tuple[Marker, ...] = Field((), description="The marks to follow.")
    focus: FocusSettings = Field(description="How to follow them.")
    hardware: HardwareSettings = Field(
        HardwareSettings(), description="How the microscope is driven."
    )

    @model_validator(mode="after")
    def _check_markers(self) -> Self:
        if not self.markers and self.focus.method != "none":
            raise ValueError("There is no marker to follow. Add one, or set method: none.")
        return self

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read an experiment from a YAML or JSON file."""
        return cls.model_validate(yaml.safe_load(Path(path).read_text(encoding="utf-8")))

    def to_yaml(self) -> str:
        """Return the text of an experiment file that `from_file` reads back unchanged."""
        data = self.model_dump(mode="json", exclude={"sequence": {"uid"}})
        return yaml.safe_dump(data, sort_keys=False, allow_unicode=True)
