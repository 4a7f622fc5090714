"""An experiment: what to image, which markers to follow, and how."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, ValidationError, model_validator
from useq import MDASequence

from napari_ipfs.atomic_write import replace_file
from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import (
    MEGABYTE,
    dump_yaml,
    errors_in_file,
    load_document,
    quoted,
    read_text,
)
from napari_ipfs.experiment.plate_map import condition_of
from napari_ipfs.experiment.settings import FocusSettings, HardwareSettings, Marker, Settings
from napari_ipfs.experiment.starting_z import StartingZ
from napari_ipfs.experiment.validation import strict_fields, summarize_errors, to_builtin

MAX_FILE_BYTES = 32 * MEGABYTE


class Experiment(Settings):
    """Everything that a run needs besides the microscope and an output folder.

    The sequence is copied in a form that can be saved to a file: random points without a seed get
    one, and objects in its metadata become text.

    Attributes
    ----------
    sequence
        What to image: a useq sequence with time as its first axis.
    markers
        The marks to follow.
    focus
        How the markers are measured, and the Z limits.
    hardware
        How the microscope is driven.
    starting_z
        Gives wells and tiles their Z from a few focused points.
    position_carriers
        The carrier of each position that is not on that of its nearest marker, by name.
    conditions
        What is in each well or at each position, by name, as `read_plate_map` returns it.

    Raises
    ------
    pydantic.ValidationError
        If a setting is not valid.

    Examples
    --------
    >>> from napari_ipfs import Experiment
    >>> experiment = Experiment.model_validate(
    ...     {
    ...         "sequence": {"stage_positions": [(900, 400, 1401.4)], "channels": ["GFP"]},
    ...         "markers": [{"x": 0, "y": 0, "z": 1300}],
    ...         "focus": {"channel": "BF", "z_limits": (1220, 1480), "toward_sample": "up"},
    ...     }
    ... )
    >>> experiment.focus.method
    'lock'
    """

    sequence: MDASequence = Field(description="What to image: a time-first useq sequence.")
    markers: tuple[Marker, ...] = Field(
        (), description="The marks to follow. With follow_sample, there may be none."
    )
    focus: FocusSettings = Field(description="How to follow them.")
    hardware: HardwareSettings = Field(
        HardwareSettings(), description="How the microscope is driven."
    )
    starting_z: StartingZ | None = Field(
        None, description="Gives wells and tiles their Z from a few focused points."
    )
    position_carriers: dict[str, str] | None = Field(
        None,
        description="The carrier of a position or well, by its name. Any other position is on the "
        "carrier of its nearest marker.",
    )
    binning: dict[str, Annotated[int, Field(ge=1, le=16)]] | None = Field(
        None,
        description="The camera's binning in a channel, by the channel's name, such as {GFP: 2}. "
        "Other channels keep the binning that the camera has. Each must be a multiple of the "
        "smallest.",
    )
    conditions: dict[str, str] | None = Field(
        None,
        description="The condition in a well or at a position, by its name, such as {B2: control}. "
        "The viewer and the report show it.",
    )

    @model_validator(mode="before")
    @classmethod
    def _build_strictly(cls, data: object) -> object:
        return strict_fields(cls, data) if isinstance(data, Mapping) else data

    @model_validator(mode="after")
    def _check_markers(self) -> Self:
        focus = self.focus
        if not self.markers:
            if focus.method != "none" and not focus.follow_sample:
                raise ValueError(
                    "There is no marker to follow. Add one, follow the samples alone with "
                    "follow_sample: {}, or set method: none."
                )
            if focus.follow_sample:  # the carriers then only group the positions
                return self
        carriers = {marker.carrier for marker in self.markers}
        for name, carrier in (self.position_carriers or {}).items():
            if carrier not in carriers:
                raise ValueError(
                    f"position_carriers puts {quoted(name)} on a carrier, but no marker is on "
                    f"{quoted(carrier)}. Correct the name, or add a marker there."
                )
        return self

    @property
    def followed_markers(self) -> tuple[Marker, ...]:
        """The markers that a run visits: none if the method is none."""
        return () if self.focus.method == "none" else self.markers

    def condition_of(self, position_name: str) -> str:
        """Return the condition of a position or of its well, or an empty text if it has none."""
        return condition_of(position_name, self.conditions)

    @classmethod
    def from_file(cls, path: str | Path) -> Experiment:
        """Read an experiment file.

        Parameters
        ----------
        path
            A YAML or JSON file.

        Raises
        ------
        InputError
            If it cannot be read or used. The message says what to correct.
        """
        with errors_in_file(path):
            return parse_experiment(load_document(read_text(path, max_bytes=MAX_FILE_BYTES)))

    def to_yaml(self) -> str:
        """Return the text of an experiment file that `from_file` reads back unchanged."""
        return dump_yaml(to_builtin(self))

    def to_file(self, path: str | Path) -> None:
        """Write an experiment file.

        Parameters
        ----------
        path
            The file. It is JSON if its name ends in .json, and otherwise YAML.

        Raises
        ------
        InputError
            If it cannot be written. An older file of that name is then unchanged.
        """
        path = Path(path).expanduser()
        if path.suffix.lower() == ".json":
            text = json.dumps(to_builtin(self), indent=2, ensure_ascii=False) + "\n"
        else:
            text = self.to_yaml()
        try:
            replace_file(path, text.replace("\n", os.linesep).encode())
        except OSError as error:
            raise InputError(
                f"{path} cannot be written ({error.strerror}). Choose another name or folder."
            ) from None


def parse_experiment(data: object) -> Experiment:
    """Return the experiment that a dict describes, or raise a one-line `InputError`."""
    if not isinstance(data, Mapping | Experiment):
        raise InputError(
            "This is not an experiment. It needs the keys sequence, markers and focus."
        )
    try:
        return Experiment.model_validate(data)
    except ValidationError as error:
        raise InputError(summarize_errors(error)) from None
