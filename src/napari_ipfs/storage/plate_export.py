"""Exports the wells of a run as one OME-NGFF 0.5 plate."""

import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
import useq

from napari_ipfs.errors import InputError
from napari_ipfs.experiment import FileWarning, well_of
from napari_ipfs.storage.exported_image import (
    ExportedImage,
    OnProgress,
    exported_images,
    require_space,
)
from napari_ipfs.storage.files import write_synced
from napari_ipfs.storage.images import chunk_bytes, chunk_path, create_image, write_group
from napari_ipfs.storage.manifest import Layout
from napari_ipfs.storage.new_files import (
    new_path,
    refuse_existing,
    remove_partial_copies,
)
from napari_ipfs.storage.reader import objective_of, read_stage_map
from napari_ipfs.storage.run import Run
from napari_ipfs.storage.selection import select_frames

_ROWS = [first + second for first in ("", *ascii_uppercase) for second in ascii_uppercase]


def has_wells(layout: Layout) -> bool:
    """Return whether any position is named after a well."""
    return any(well_of(position.name) for position in layout.positions)


def export_plate(
    run: Run,
    folder: str | PathLike[str],
    *,
    positions: Iterable[int | str] | None = None,
    channels: Iterable[str] | None = None,
    time_points: Iterable[int] | None = None,
    aligned: bool = False,
    colours: Mapping[str, str] | None = None,
    on_progress: OnProgress | None = None,
) -> Path:
    """Write the positions that are named after wells as a plate in a folder, and return its path.

    The arguments are those of `export_ome_tiff`. Each position is a field of its well.
    """
    path = Path(folder).expanduser() / f"plate{'_aligned' if aligned else ''}.ome.zarr"
    on_progress = on_progress or (lambda *_: None)
    chosen = select_frames(run, positions, channels, time_points)
    names = [position.name for position in run.layout.positions]
    selections = [each for each in chosen if well_of(names[each.position])]
    if not selections:
        raise InputError(
            "A plate needs positions that are named after their wells, such as B2 or B2_0001, "
            "and these are not. Export them as OME-TIFF."
        )
    if others := [str(each.position) for each in chosen if not well_of(names[each.position])]:
        message = f"These positions are in no well, and are left out: {', '.join(others)}."
        warnings.warn(message, FileWarning, stacklevel=2)
    refuse_existing([path])
    remove_partial_copies([path])
    # Readers of plates expect every field to have the shape of the first.
    longest = max((each.time_points for each in selections), key=len)
    selections = [replace(each, time_points=longest) for each in selections]
    images = exported_images(run, selections, aligned, colours, on_progress)
    require_space(path.parent, images)

    wells: dict[tuple[str, int], list[ExportedImage]] = {}
    for image in images:
        if well := well_of(image.place.name):
            wells.setdefault(well, []).append(image)
    total, done = sum(image.plane_count for image in images), itertools.count(1)
    with new_path(path) as plate:
        write_group(plate, {"plate": _describe_plate(run, wells)})
        for (row, column), fields in wells.items():
            write_group(plate / row)
            paths = [{"path": str(index)} for index in range(len(fields))]
            write_group(plate / row / str(column), {"well": {"images": paths}})
            for index, image in enumerate(fields):
                field = plate / row / str(column) / str(index)
                _write_field(field, image, lambda: on_progress(next(done), total))
    return path


def _describe_plate(
    run: Run, wells: Mapping[tuple[str, int], list[ExportedImage]]
) -> dict[str, Any]:
    """List the whole plate if the experiment names one, or else as much of it as was imaged."""
    indices = {(row, column): (_ROWS.index(row), column - 1) for row, column in wells}
    plan = run.experiment.sequence.stage_positions
    shape = plan.plate.shape if isinstance(plan, useq.WellPlatePlan) else (1, 1)
    row_count, column_count = np.max([shape, *np.add(list(indices.values()), 1)], axis=0)
    return {
        "version": "0.5",
        "name": run.path.name,
        "field_count": max(map(len, wells.values())),
        "rows": [{"name": name} for name in _ROWS[:row_count]],
        "columns": [{"name": str(index + 1)} for index in range(column_count)],
        "wells": [
            {"path": f"{row}/{column}", "rowIndex": row_index, "columnIndex": column_index}
            for (row, column), (row_index, column_index) in indices.items()
        ],
    }


def _write_field(path: Path, image: ExportedImage, advance: Callable[[], object]) -> None:
    layout = image.layout
    create_image(
        path,
        name=image.place.name,
        shape=image.shape + layout.frame_shape,
        dtype=np.dtype(layout.dtype),
        channels=image.channels,
        brightest=2**layout.bit_depth - 1,
        interval_s=image.interval_s,
        z_step_um=image.place.z_step_um,
        pixel_size_um=layout.pixel_size_um,
        translation_um=image.place.translation_um(read_stage_map(image.run)),
        details={
            "started": image.run.started.isoformat(),
            "objective": objective_of(image.run),
            "details": list(image.details()),
            "planes": json.loads(image.planes.to_json(orient="split", index=False)),
        },
    )
    for t, c, z in itertools.product(*map(range, image.shape)):
        if (pixels := image.read((t, c, z))) is not None:
            write_synced(chunk_path(path, (t, c, z)), chunk_bytes(pixels))
        advance()
