"""Exports a run's images as OME-TIFF, which Fiji opens."""

import itertools
import logging
import math
import re
import struct
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import tifffile
from numpy.typing import NDArray

from napari_ipfs.errors import RunExistsError
from napari_ipfs.experiment import preset_for
from napari_ipfs.storage.exported_image import (
    ExportedImage,
    OnProgress,
    exported_images,
    require_space,
)
from napari_ipfs.storage.new_files import refuse_existing, remove_partial_copies, write_new
from napari_ipfs.storage.reader import objective_of
from napari_ipfs.storage.run import Run
from napari_ipfs.storage.selection import select_frames

CLASSIC_TIFF_BYTES = 2**32 - 2**25

_OME_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_OME_TYPES = {"float32": "float", "float64": "double"}
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_logger = logging.getLogger(__name__)


def export_ome_tiff(
    run: Run,
    folder: str | PathLike[str],
    *,
    positions: Iterable[int | str] | None = None,
    channels: Iterable[str] | None = None,
    time_points: Iterable[int] | None = None,
    aligned: bool = False,
    colours: Mapping[str, str] | None = None,
    on_progress: OnProgress | None = None,
) -> list[Path]:
    """Write an OME-TIFF file for each position that has frames, and return their paths.

    Each file ends at its position's last time point so far. A frame that was not taken is black
    and has no time. A file that an interrupted export has completed is not written again.
    `colours` replaces the usual colours of channels, by their names.
    """
    folder, on_progress = Path(folder).expanduser(), on_progress or (lambda *_: None)
    selections = select_frames(run, positions, channels, time_points)
    images = exported_images(run, selections, aligned, colours, on_progress)
    files = {folder / _file_name(image): image for image in images}
    remaining = {path: image for path, image in files.items() if not _is_exported(image, path)}
    if not remaining:
        raise RunExistsError(
            f'"{folder}" already holds this whole export, which is never overwritten.'
        )
    refuse_existing(remaining)
    remove_partial_copies(files)
    require_space(folder, list(remaining.values()))
    total = sum(image.plane_count for image in images)
    done = total - sum(image.plane_count for image in remaining.values())

    def report(planes_of_this_file: int) -> None:
        on_progress(done + planes_of_this_file, total)

    for path, image in remaining.items():
        write_new(path, partial(_write_image, image, report))
        done += image.plane_count
    return list(files)


def _is_exported(image: ExportedImage, path: Path) -> bool:
    """Return whether a file is the complete export of these frames. Raise if it is out of date."""
    try:
        with tifffile.TiffFile(path, is_ome=False) as tiff:
            description, expected = tiff.pages.first.description.encode(), _ome_xml(image)
            if description == expected and len(tiff.pages) == image.plane_count:
                taken: list[list[int]] = image.planes[["t", "c", "z"]].to_numpy().tolist()
                t, c, z = taken[-1] if taken else (0, 0, 0)
                page = tiff.pages[int(np.ravel_multi_index((t, c, z), image.shape))]
                return (plane := image.read((t, c, z))) is None or np.array_equal(
                    page.asarray(), plane
                )
    except (OSError, ValueError, IndexError, struct.error) as error:  # usually, it does not exist
        _logger.debug('"%s" is not an earlier export: %s', path, error)
        return False
    if description.startswith(expected.partition(b"<Pixels")[0]) and description != expected:
        raise RunExistsError(
            f'"{path}" was exported when the run had other frames, or with other choices, and is '
            "never overwritten. Delete it, or choose another folder."
        )
    return False


def _file_name(image: ExportedImage) -> str:
    """The index comes first, so that no name is repeated, reserved or read as an option."""
    words = re.findall(r"[\w-]+", unicodedata.normalize("NFC", image.place.name))
    stem = f"p{image.selection.position:04d}_{'_'.join(words)[:40]}".rstrip("_")
    return f"{stem}{'_aligned' if image.aligned else ''}.ome.tif"


def _write_image(image: ExportedImage, report: Callable[[int], None], file: BinaryIO) -> None:
    layout = image.layout

    def planes() -> Iterator[NDArray[Any]]:
        for count, (t, c, z) in enumerate(itertools.product(*map(range, image.shape)), start=1):
            pixels = image.read((t, c, z))
            report(count)
            yield np.zeros(layout.frame_shape, layout.dtype) if pixels is None else pixels

    per_cm = 1e4 / layout.pixel_size_um if layout.pixel_size_um else None
    big = image.plane_count * image.plane_bytes > CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(file, bigtiff=big, ome=False) as tiff:
        tiff.write(
            planes(),
            shape=(image.plane_count, *layout.frame_shape),
            dtype=layout.dtype,
            photometric="minisblack",
            description=_ome_xml(image),
            metadata=None,
            resolution=(per_cm, per_cm) if per_cm else None,
            resolutionunit="CENTIMETER" if per_cm else None,
            software="napari-ipfs",
        )


def _ome_xml(image: ExportedImage) -> bytes:
    """Describe the image. Unlike tifffile's own XML, only planes that were taken get a time."""
    root = Element("OME", xmlns=_OME_NAMESPACE, Creator="napari-ipfs")
    if objective := objective_of(image.run):
        preset = preset_for(objective)
        instrument = _add(root, "Instrument", ID="Instrument:0")
        power = preset.magnification if preset else None
        _add(instrument, "Objective", ID="Objective:0", Model=objective, NominalMagnification=power)
    entry = _add(root, "Image", ID="Image:0", Name=image.place.name)
    _add(entry, "AcquisitionDate", f"{image.run.started.astimezone(UTC):%Y-%m-%dT%H:%M:%S}")
    if objective:
        _add(entry, "InstrumentRef", ID="Instrument:0")
        _add(entry, "ObjectiveSettings", ID="Objective:0")
    _add_pixels(entry, image)
    _add(entry, "AnnotationRef", ID="Annotation:0")
    annotation = _add(_add(root, "StructuredAnnotations"), "MapAnnotation", ID="Annotation:0")
    values = _add(annotation, "Value")
    for title, text in image.details():
        _add(values, "M", text, K=title)
    # OME-TIFF asks for UTF-8. Bio-Formats takes a file with a reference such as &#181; for a
    # plain TIFF.
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, encoding="unicode").encode()


def _add_pixels(entry: Element, image: ExportedImage) -> None:
    layout = image.layout
    sizes = zip("TCZYX", image.shape + layout.frame_shape, strict=True)
    pixels = _add(
        entry,
        "Pixels",
        ID="Pixels:0",
        DimensionOrder="XYZCT",
        Type=_OME_TYPES.get(layout.dtype, layout.dtype),
        SignificantBits=layout.bit_depth,
        # OME's default units for these are µm and seconds.
        PhysicalSizeX=layout.pixel_size_um or None,
        PhysicalSizeY=layout.pixel_size_um or None,
        PhysicalSizeZ=image.place.z_step_um,
        TimeIncrement=image.interval_s,
    )
    pixels.attrib |= {f"Size{axis}": str(size) for axis, size in sizes}
    for index, (name, colour) in enumerate(image.channels):
        rgba = int.from_bytes(bytes.fromhex(f"{colour[1:]}ff"), signed=True)
        _add(pixels, "Channel", ID=f"Channel:0:{index}", Name=name, Color=rgba, SamplesPerPixel=1)
    _add(pixels, "TiffData", IFD=0, PlaneCount=image.plane_count)
    row: Any
    for row in image.planes.itertuples():
        plane = _add(pixels, "Plane", TheT=row.t, TheC=row.c, TheZ=row.z, DeltaT=row.time_s)
        for name, value, unit in (
            ("ExposureTime", row.exposure_ms, "ms"),
            ("PositionX", row.x_um, "µm"),
            ("PositionY", row.y_um, "µm"),
            ("PositionZ", row.z_um, "µm"),
        ):
            if math.isfinite(value):
                plane.attrib |= {name: str(value), f"{name}Unit": unit}


def _add(parent: Element, tag: str, text: str = "", **attributes: object) -> Element:
    texts = {k: _NOT_XML.sub(" ", str(v)) for k, v in attributes.items() if v is not None}
    element = SubElement(parent, tag, texts)
    element.text = _NOT_XML.sub(" ", text)
    return element
