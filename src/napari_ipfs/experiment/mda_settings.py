"""Reads the settings that Micro-Manager 2.0 saves from its Multi-Dimensional Acquisition window.

The file, usually AcqSettings.txt, is Micro-Manager's `SequenceSettings` as JSON. It holds no
positions. The meaning of each key is taken from Micro-Manager's source.
"""

import warnings
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import useq
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from napari_ipfs.errors import InputError
from napari_ipfs.experiment.parsing import (
    MEGABYTE,
    FileWarning,
    errors_in_file,
    load_document,
    read_text,
)
from napari_ipfs.experiment.validation import strict_fields, summarize_errors

_MAX_PLANES = 100_000
_NOT_SETTINGS = (
    "These are not the MDA settings of Micro-Manager 2.0. Save them with Save As in its "
    "Multi-Dimensional Acquisition window. The XML settings of version 1.4 are not read."
)


class _Saved(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, allow_inf_nan=False)


class _Channel(_Saved):
    config: str
    exposure: float = Field(gt=0)
    channel_group: str = ""
    z_offset: float = 0.0
    do_z_stack: bool = True
    skip_factor_frame: int = Field(0, ge=0)
    use_channel: bool = True


class _Settings(_Saved):
    # Micro-Manager keeps the values of a part that is switched off, so each switch is required.
    use_frames: bool
    use_slices: bool
    use_channels: bool
    num_frames: int = Field(ge=0)
    interval_ms: float = Field(ge=0)
    use_custom_intervals: bool = False
    custom_intervals_ms: list[float] | None = None
    slice_z_bottom_um: float
    slice_z_top_um: float
    slice_z_step_um: float
    relative_z_slice: bool
    channels: list[_Channel] | None = None
    channel_group: str = ""
    acq_order_mode: int = Field(0, ge=0, le=3)
    keep_shutter_open_slices: bool = False
    keep_shutter_open_channels: bool = False
    use_autofocus: bool = False


def read_mda_settings(path: str | Path) -> useq.MDASequence:
    """Read the MDA settings that Micro-Manager 2.0 has saved.

    Parameters
    ----------
    path
        The file, which is usually called AcqSettings.txt.

    Returns
    -------
    useq.MDASequence
        The channels, the stack, the timing and the order of the axes. It has no positions: add
        those that `read_positions` returns.

    Raises
    ------
    InputError
        If the file is faulty. A setting that is only left out gives a warning.
    """
    sequence, notes = read_mda_file(path)
    for note in notes:
        warnings.warn(f"{Path(path).name}: {note}", FileWarning, stacklevel=2)
    return sequence


def read_mda_file(path: str | Path) -> tuple[useq.MDASequence, tuple[str, ...]]:
    """Read a file as `read_mda_settings` does, and also return notes on what was left out."""
    with errors_in_file(path):
        text = read_text(path, max_bytes=8 * MEGABYTE)
        document = None if text.lstrip().startswith("<") else load_document(text)
        if not is_mda_settings(document):
            raise InputError(_NOT_SETTINGS)
        try:
            saved = _Settings.model_validate(document)
            fields = strict_fields(useq.MDASequence, _sequence_fields(saved))
            return useq.MDASequence(**fields), tuple(_notes(saved))
        except ValidationError as error:
            raise InputError(summarize_errors(error)) from None


def is_mda_settings(document: object) -> bool:
    """Tell whether a JSON document holds Micro-Manager's MDA settings."""
    return isinstance(document, dict) and "numFrames" in document


def _sequence_fields(saved: _Settings) -> dict[str, Any]:
    fields: dict[str, Any] = {"axis_order": list("tpgcz" if saved.acq_order_mode % 2 else "tpgzc")}
    if saved.use_frames:
        fields["time_plan"] = _time_plan(saved)
    if saved.use_slices:
        fields["z_plan"] = _z_plan(saved)
    if saved.use_channels:
        fields["channels"] = [
            {
                "config": channel.config,
                "group": channel.channel_group or saved.channel_group or "Channel",
                "exposure": channel.exposure,
                "z_offset": channel.z_offset,
                "do_stack": channel.do_z_stack,
                "acquire_every": channel.skip_factor_frame + 1,
            }
            for channel in saved.channels or ()
            if channel.use_channel
        ]
    kept_open = {
        "z": saved.use_slices and saved.keep_shutter_open_slices,
        "c": saved.use_channels and saved.keep_shutter_open_channels,
    }
    return fields | {"keep_shutter_open_across": [axis for axis in "zc" if kept_open[axis]]}


def _time_plan(saved: _Settings) -> dict[str, Any] | None:
    if not saved.use_custom_intervals:
        return {"interval": saved.interval_ms / 1000, "loops": max(saved.num_frames, 1)}
    # Each custom interval is the wait before its time point, and phases share their ends.
    phases = [
        {"interval": interval_ms / 1000, "loops": len(list(repeats)) + 1}
        for interval_ms, repeats in groupby((saved.custom_intervals_ms or [])[1:])
    ]
    return {"phases": phases} if len(phases) > 1 else next(iter(phases), None)


def _z_plan(saved: _Settings) -> dict[str, Any]:
    """Return planes that start at the "bottom", which may be the higher end, and stop short."""
    start_um, step_um = saved.slice_z_bottom_um, abs(saved.slice_z_step_um)
    height_um = saved.slice_z_top_um - start_um
    if abs(height_um) > _MAX_PLANES * step_um:
        raise InputError(
            f"The stack is {abs(height_um):g} µm high and its step is {step_um:g} µm. Raise the "
            "step in Micro-Manager, and save the settings again."
        )
    steps = int(round(abs(height_um) / step_um, 6)) if height_um else 0
    go_up = height_um >= 0
    planes_um = [round(start_um + (i if go_up else -i) * step_um, 9) for i in range(steps + 1)]
    low_um, high_um = min(planes_um), max(planes_um)
    if steps and not saved.relative_z_slice:
        return {"bottom": low_um, "top": high_um, "step": step_um, "go_up": go_up}
    if steps and low_um == -high_um:
        return {"range": high_um - low_um, "step": step_um, "go_up": go_up}
    return {"relative" if saved.relative_z_slice else "absolute": planes_um}


def _notes(saved: _Settings) -> Iterator[str]:
    if saved.use_frames and saved.acq_order_mode >= 2:
        yield (
            "Micro-Manager was to finish one position before it began the next. Here every "
            "position is imaged at every time point."
        )
    if (
        saved.use_frames
        and saved.use_custom_intervals
        and any((saved.custom_intervals_ms or [])[:1])
    ):
        yield "The wait before the first time point is left out."
    if saved.use_autofocus:
        yield "Micro-Manager's autofocus is left out, because the run keeps the focus itself."
