"""The layers of a run, in the form that napari's readers return."""

from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from napari.utils.colormaps import Colormap, ensure_colormap

from napari_ipfs.gui.viewer.data.axes import RunAxes
from napari_ipfs.gui.viewer.data.lazy_arrays import ChannelFrames, MarkerFrames
from napari_ipfs.gui.viewer.data.mosaic import Tiling
from napari_ipfs.gui.viewer.data.source import MARKER, Contents, Subject
from napari_ipfs.gui.viewer.display.kymograph_image import PICTURE_SHAPE
from napari_ipfs.gui.widgets.basic import shorten
from napari_ipfs.storage import FrameReader, colormaps_for
from napari_ipfs.storage.colours import DIM_GRAY

LayerData = tuple[Any, dict[str, Any], str]

METADATA_KEY = "napari_ipfs"
_GAP_COLOUR = (0.5, 0.5, 0.5, 0.35)


class Role(NamedTuple):
    """What a layer is. With no subject, the kind "channel" stands for all the channels."""

    kind: Literal["channel", "marker", "kymograph", "names"]
    subject: Subject = MARKER

    def covers(self, other: Role) -> bool:
        """Return whether showing this role shows the other's layer."""
        return self == other or self.kind == other.kind == "channel"


SAMPLE, MARKER_IMAGE, NAMES = Role("channel"), Role("marker"), Role("names")


def first_role(contents: Contents) -> Role:
    """Return what the canvas shows at first."""
    return SAMPLE if contents.channels else MARKER_IMAGE if contents.axes else Role("kymograph")


def layer_data(contents: Contents) -> dict[Role, LayerData]:
    """Return every layer, bottom first. All start at the origin, and kymographs are empty."""
    axes, layers = contents.axes, dict[Role, LayerData]()
    for subject in contents.kymographs:
        options = {
            "name": f"{'Marker' if subject is MARKER else subject} kymograph",
            "scale": (0.01, 0.01),
            # napari uses no units at all if one layer has time where another has a length.
            "units": (axes.unit if axes else "um",) * 2,
            "colormap": Colormap(
                ensure_colormap("viridis").colors, name="sharpness", nan_color=_GAP_COLOUR
            ),
            "contrast_limits": (0, 1),
        }
        empty = np.full(PICTURE_SHAPE, np.nan, np.float32)
        layers[Role("kymograph", subject)] = empty, options, "image"
    if axes:
        layers |= _images(contents, axes)
    for role, (_, options, _) in layers.items():
        options["metadata"] = {METADATA_KEY: {"run": contents.source.path, "role": role}}
        options["visible"] = first_role(contents).covers(role)
    return layers


def names_data(contents: Contents, axes: RunAxes, tiling: Tiling) -> LayerData:
    """Return the layer that names the tiles of the mosaic."""
    inset = tiling.tile * (0.97, 0.5)
    options = {
        "name": "Position names",
        "size": 0,
        "border_width": 0,
        "face_color": "transparent",
        "border_color": "transparent",
        "scale": (axes.pixel * tiling.stride,) * 2,
        "units": (axes.unit,) * 2,
        "blending": "translucent_no_depth",
        "text": {
            "string": [shorten(name, 24) for name in contents.positions],
            "color": "#ffd54a",
            "size": 9,
            "anchor": "center",
            "translation": (-0.04 * tiling.tile[0], 0),
        },
        "metadata": {METADATA_KEY: {"run": contents.source.path, "role": NAMES}},
    }
    return tiling.corners + inset, options, "points"


def owner_of(metadata: dict[str, Any]) -> tuple[Path, Role] | None:
    """Return the run and the role of a layer with this metadata, if it is one of ours."""
    ours = metadata.get(METADATA_KEY)
    return (ours["run"], ours["role"]) if isinstance(ours, dict) and "role" in ours else None


def _images(contents: Contents, axes: RunAxes) -> dict[Role, LayerData]:
    reader = FrameReader.of(contents.source.path, axes.layout)
    layers: dict[Role, LayerData] = {}
    plain = {"rgb": False, "multiscale": False} | axes.placement(axes.pixel)
    if contents.markers:
        options = {"name": "Marker", "contrast_limits": (0, 65535)}
        layers[MARKER_IMAGE] = MarkerFrames(reader, axes, 0, {}), plain | options, "image"
    colormaps = colormaps_for(axes.channels)
    # Transmitted light lies below, and is dimmed so that the colours show on it.
    for rank, name in enumerate(sorted(colormaps, key=lambda name: colormaps[name] != "gray")):
        channel: dict[str, Any] = {
            "name": name,
            "colormap": colormaps[name],
            "contrast_limits": (0, 2**axes.layout.bit_depth - 1),
            "blending": "additive" if rank else "translucent_no_depth",
        }
        if colormaps[name] == "gray" and len(colormaps) > 1:
            channel["colormap"] = Colormap(["black", DIM_GRAY], name="dim gray")
        layers[Role("channel", name)] = ChannelFrames(reader, axes, name), plain | channel, "image"
    return layers
