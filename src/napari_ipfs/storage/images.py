"""OME-Zarr images in which each frame is one uncompressed chunk."""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal
from uuid import uuid4

import numpy as np
import zarr
from numpy.typing import NDArray
from yaozarrs import DimSpec, v05
from zarr.storage import MemoryStore

from napari_ipfs.atomic_write import PARTIAL_SUFFIX, remove_temporary
from napari_ipfs.storage.files import exists, read_file, write_whole

FrameIndex = tuple[int, int, int]
"""Time point, channel and plane."""

Separator = Literal[".", "/"]
"""What stands between the indices in a chunk's name. Format version 1 has "/", and so folders."""

_logger = logging.getLogger(__name__)

_METADATA = "zarr.json"
_AXIS_UNITS = {"t": "second", "c": None, **dict.fromkeys("zyx", "micrometer")}


def create_image(
    path: Path,
    *,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    channels: Sequence[tuple[str, str]],
    brightest: float,
    interval_s: float | None = None,
    z_step_um: float | None = None,
    pixel_size_um: float | None = None,
    translation_um: tuple[float, float] | None = None,
    details: Mapping[str, Any] | None = None,
) -> None:
    """Create an empty TCZYX image, or bring the description of one that exists up to date.

    `channels` has each one's name and colour, and `translation_um` Y and X. A scale that is None
    gets no unit.
    """
    steps = (interval_s, None, z_step_um, pixel_size_um, pixel_size_um)
    offsets = (0.0, 0.0, 0.0, *translation_um) if translation_um and pixel_size_um else [None] * 5
    dims = [
        DimSpec(name=axis, scale=step or 1.0, unit=unit if step else None, translation=offset)
        for (axis, unit), step, offset in zip(_AXIS_UNITS.items(), steps, offsets, strict=True)
    ]
    multiscale = v05.Multiscale.from_dims(dims, name=name)
    window = {"min": 0, "max": brightest, "start": 0, "end": brightest}
    metadata: dict[str, Any] = {
        "multiscales": [multiscale.model_dump(mode="json", exclude_none=True)],
        "omero": {
            "channels": [
                {"label": label, "color": colour[1:].upper(), "active": True, "window": window}
                for label, colour in channels
            ]
        },
    }
    if not exists(path / "0" / _METADATA):
        # zarr only makes the metadata. Its own writes would be neither synced nor retried.
        array = zarr.create_array(
            MemoryStore(),
            shape=shape,
            dtype=dtype,
            chunks=(1, 1, 1, *shape[3:]),
            chunk_key_encoding={"name": "default", "separator": "."},
            serializer={"name": "bytes", "configuration": {"endian": "little"}},
            compressors=None,
            fill_value=0,
            dimension_names=list(_AXIS_UNITS),
            zarr_format=3,
        )
        _write_metadata(path / "0", array.metadata.to_dict())
    write_group(path, metadata, details)


def has_image(path: Path) -> bool:
    """Return whether `create_image` has completed this image."""
    return exists(path / _METADATA)


def write_group(
    path: Path, ome: Mapping[str, Any] | None = None, details: Mapping[str, Any] | None = None
) -> None:
    """Make a folder a Zarr group, with OME metadata and with details that are our own."""
    attributes = {"ome": ome and {"version": "0.5", **ome}, "napari_ipfs": details}
    attributes = {key: values for key, values in attributes.items() if values}
    _write_metadata(path, {"zarr_format": 3, "node_type": "group", "attributes": attributes})


def set_time_point_count(image: Path, count: int) -> None:
    """Give an image this many time points. No frame is touched."""
    if exists(image / "0" / _METADATA):
        metadata = json.loads(read_file(image / "0" / _METADATA))
        metadata["shape"][0] = count
        _write_metadata(image / "0", metadata)


def _write_metadata(folder: Path, metadata: dict[str, Any]) -> None:
    path, content = folder / _METADATA, json.dumps(metadata, indent=2).encode()
    if not (exists(path) and read_file(path) == content):
        write_whole(path, content)


def chunk_path(image: Path, index: FrameIndex, separator: Separator = ".") -> Path:
    """Return the file that holds one frame of an image."""
    return image / "0" / separator.join(("c", *map(str, index), "0", "0"))


class ChunkPaths:
    """Finds the files of frames, in whichever way each image's metadata names them."""

    def __init__(self) -> None:
        self._separators: dict[Path, Separator] = {}

    def of(self, image: Path, index: FrameIndex) -> Path:
        """Return the file that holds one frame of an image."""
        if image not in self._separators:
            try:
                encoding = json.loads(read_file(image / "0" / _METADATA))["chunk_key_encoding"]
                self._separators[image] = encoding["configuration"]["separator"]
            except (OSError, ValueError, KeyError) as error:  # usually, it is not created yet
                _logger.debug('"%s" has no usable metadata: %r', image, error)
                return chunk_path(image, index, "/" if (image / "0" / "c").is_dir() else ".")
        return chunk_path(image, index, self._separators[image])


def stored_frames(image: Path, first_time_point: int = 0) -> list[FrameIndex]:
    """Return the frames that are on disk, from a time point on."""
    names = [chunk.name for chunk in image.glob("0/c.*")]
    for folder in image.glob("0/c/*"):
        if folder.name.isdigit() and int(folder.name) >= first_time_point:
            names += [".".join(chunk.parts[-6:]) for chunk in folder.glob("*/*/0/0")]
    matches = (re.fullmatch(r"c\.(\d+)\.(\d+)\.(\d+)\.0\.0", name) for name in names)
    indices = ((int(match[1]), int(match[2]), int(match[3])) for match in matches if match)
    return [index for index in indices if index[0] >= first_time_point]


def partial_chunk_path(image: Path) -> Path:
    """Return an unused name for a frame that is being written."""
    return image / "0" / (uuid4().hex + PARTIAL_SUFFIX)


def remove_partial_files(image: Path) -> None:
    """Remove the frames that were still being written when a run was killed."""
    for partial in list(image.glob(f"0/*{PARTIAL_SUFFIX}")):
        remove_temporary(partial)


def chunk_bytes(frame: NDArray[Any]) -> memoryview:
    """Return the content of a frame's file.

    It is not written through zarr, which neither syncs it to the disk nor stores a frame that is
    all zero.
    """
    return np.ascontiguousarray(frame, dtype=frame.dtype.newbyteorder("<")).data


def open_image(path: Path) -> zarr.Array[Any] | None:
    """Open an image for reading, or return None if it was never created."""
    if not exists(path / "0" / _METADATA):
        return None
    return zarr.open_array(path / "0", mode="r", zarr_format=3)
