"""Finds the shape that a run's images will have, from the camera in each channel."""

from collections.abc import Mapping

import numpy as np

from napari_ipfs.acquisition.planning.plan import Plan
from napari_ipfs.errors import InputError
from napari_ipfs.hardware import ChannelSetup, FrameFormat, Microscope
from napari_ipfs.storage import Layout, PositionLayout, is_evenly_spaced

_COLOURS = ("red", "green", "blue")
_ROUNDING_PX = 8  # cameras round the size of a region to a multiple of up to this


def probe_layout(microscope: Microscope, plan: Plan) -> Layout:
    """Set each channel in turn, in the dark, since a preset may change the camera."""
    formats = {setup: microscope.light_path.frame_format(setup) for setup in plan.setups}
    as_it_is = ChannelSetup(), FrameFormat.of(microscope.core)
    finest = max(formats.items() or [as_it_is], key=lambda item: item[1].shape)
    first = finest[1]
    binnings = {setup: _relative_binning(setup, frame, *finest) for setup, frame in formats.items()}
    sizes = {
        frame[:2]: {"binning": binnings[frame.setup], "frame_shape": formats[frame.setup].shape}
        for frame in plan.frames
        if binnings[frame.setup] > 1
    }
    if len({(b, formats[setup].shape) for setup, b in binnings.items()}) > len(
        {*binnings.values()}
    ):
        raise InputError("Channels of one binning have frames of two sizes. Give them one region.")
    every_format = [first, *formats.values()]
    times_s = plan.times_s
    suffixes = _suffixes(microscope, plan)
    return Layout(
        time_point_count=len(times_s),
        interval_s=times_s[1] if len(times_s) > 1 else 0.0,
        has_one_interval=is_evenly_spaced(times_s),
        positions=tuple(
            _as_stored(index, position, suffixes[index], sizes)
            for index, position in enumerate(plan.positions)
        ),
        frame_shape=first.shape,
        dtype=np.result_type(*(each.dtype for each in every_format)).name,
        bit_depth=max(each.bit_depth for each in every_format),
        pixel_size_um=first.pixel_size_um,
    )


def stored_channels(microscope: Microscope, plan: Plan) -> dict[tuple[int, int], range]:
    """Return where on the C axis each planned position and channel goes.

    A channel takes one place for each of its cameras, or three if the cameras see colour.
    """
    places = {}
    for position, channels in _suffixes(microscope, plan).items():
        start = 0
        for channel in sorted(channels):
            places[position, channel] = range(start, start + len(channels[channel]))
            start += len(channels[channel])
    return places


def _suffixes(microscope: Microscope, plan: Plan) -> dict[int, dict[int, list[str]]]:
    """Return, by position and channel, what ends the name of each stored channel."""
    suffixes: dict[int, dict[int, list[str]]] = {}
    for (position, channel), setup in {f[:2]: f.setup for f in plan.frames}.items():
        frame = microscope.light_path.frame_format(setup)
        cameras = [f" {name}" for name in frame.cameras] or [""]
        colours = [f" {name}" for name in _COLOURS] if frame.colours > 1 else [""]
        suffixes.setdefault(position, {})[channel] = [a + b for a in cameras for b in colours]
    return suffixes


def _relative_binning(
    setup: ChannelSetup, frame: FrameFormat, finest_setup: ChannelSetup, finest: FrameFormat
) -> int:
    """Return how many of the finest channel's pixels a channel's pixel is wide, or refuse it."""
    if (frame.shape, frame.colours) == (finest.shape, finest.colours):
        return 1
    factor, rest = divmod(frame.binning, finest.binning)
    is_binned = factor > 1 and not rest and frame.colours == finest.colours
    if is_binned and np.abs(np.divide(finest.shape, factor) - frame.shape).max() < _ROUNDING_PX:
        return factor
    raise InputError(
        f"The frames of {finest_setup.description} are {_describe(finest)} and those of "
        f"{setup.description} are {_describe(frame)}, so they cannot be overlaid. Give them the "
        "same region. Set any other binning with the experiment's setting binning, as a multiple "
        "of the smallest."
    )


def _describe(frame: FrameFormat) -> str:
    return f"{frame.shape[1]}×{frame.shape[0]} px" + (" in colour" if frame.colours > 1 else "")


def _as_stored(
    p: int,
    position: PositionLayout,
    suffixes: Mapping[int, list[str]],
    sizes: Mapping[tuple[int, int], Mapping[str, object]],
) -> PositionLayout:
    channels = tuple(
        channel.model_copy(update={"name": channel.name + suffix, **sizes.get((p, index), {})})
        for index, channel in enumerate(position.channels)
        for suffix in suffixes[index]
    )
    return position.model_copy(update={"channels": channels})
