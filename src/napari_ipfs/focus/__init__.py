"""The mathematics of focusing: arrays in, numbers out. It knows no hardware, file or clock.

- One frame: `metrics` (sharpness) and `region` (where to measure, and is it the mark?).
- The sample's frames: `image_quality` judges one, and `image_inspection` those of each position.
- One Z scan: `peak`, which uses `peak_fit`, and `quality` (is the mark a good marker?).
- Several markers: `surface`, which uses `gaussian_process`, `rigid` and `outlier`.
- Where markers lie: `grouping` (their dishes, and the order of visits) and `placement`.
- `lock` matches frames to a reference stack, and `arrays` holds what the modules share.
"""

from napari_ipfs.focus.arrays import Floats, Image, bin_pixels, is_repeated_frame, parabola_vertex
from napari_ipfs.focus.grouping import group_by_gaps, separation_error_um, short_tour, stretch_um
from napari_ipfs.focus.height_map import HeightFit, fit_heights, spans_places
from napari_ipfs.focus.image_inspection import (
    ImageFinding,
    ImageInspector,
    Place,
    describe_findings,
    describe_repeated,
    distinct_names,
    name_positions,
    repeated_places,
)
from napari_ipfs.focus.image_quality import FrameQuality, ImageFault
from napari_ipfs.focus.metrics import per_unit_light, sharpness
from napari_ipfs.focus.peak import Peak, find_peak
from napari_ipfs.focus.placement import Placement, place_markers
from napari_ipfs.focus.quality import (
    MarkerProblem,
    better_exposure,
    exposure_factor,
    judge_marker,
    lock_precision_um,
    saturated_share,
)
from napari_ipfs.focus.region import (
    MAX_SIDE,
    choose_region,
    edge_contrast,
    edge_correlation,
    edge_strength,
)
from napari_ipfs.focus.surface import DriftField

__all__ = [
    "MAX_SIDE",
    "DriftField",
    "Floats",
    "FrameQuality",
    "HeightFit",
    "Image",
    "ImageFault",
    "ImageFinding",
    "ImageInspector",
    "MarkerProblem",
    "Peak",
    "Place",
    "Placement",
    "better_exposure",
    "bin_pixels",
    "choose_region",
    "describe_findings",
    "describe_repeated",
    "distinct_names",
    "edge_contrast",
    "edge_correlation",
    "edge_strength",
    "exposure_factor",
    "find_peak",
    "fit_heights",
    "group_by_gaps",
    "is_repeated_frame",
    "judge_marker",
    "lock_precision_um",
    "name_positions",
    "parabola_vertex",
    "per_unit_light",
    "place_markers",
    "repeated_places",
    "saturated_share",
    "separation_error_um",
    "sharpness",
    "short_tour",
    "spans_places",
    "stretch_um",
]
