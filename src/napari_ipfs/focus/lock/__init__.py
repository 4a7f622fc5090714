"""The lock's mathematics: matches a few frames to a reference stack of the mark.

`depth` finds the Z range of a mark, and `reference` condenses a `stack` of its `tiles`. `locate`
finds it in new frames, and `fit` refines that with the `solver`, which leaves out `uneven_light`.
`detail` checks the fit by sharpness. `baseline` and `stage_map` convert a fit into drift. The
tuning numbers are in `thresholds`.
"""

from napari_ipfs.focus.lock.baseline import FocusBaseline, LearningTrend
from napari_ipfs.focus.lock.depth import Depth, DepthSurvey
from napari_ipfs.focus.lock.detail import Detail, DetailEstimate
from napari_ipfs.focus.lock.fit import Fit, Pose
from napari_ipfs.focus.lock.locate import match_frames
from napari_ipfs.focus.lock.reference import MIN_PLANES, Reference, build_reference
from napari_ipfs.focus.lock.stage_map import StageMap, fit_stage_map
from napari_ipfs.focus.lock.thresholds import THRESHOLDS
from napari_ipfs.focus.lock.tiles import MARGIN, SIDE, brightness, in_frame, tile_corners
from napari_ipfs.focus.lock.uneven_light import has_stripes, remove_stripes

__all__ = [
    "MARGIN",
    "MIN_PLANES",
    "SIDE",
    "THRESHOLDS",
    "Depth",
    "DepthSurvey",
    "Detail",
    "DetailEstimate",
    "Fit",
    "FocusBaseline",
    "LearningTrend",
    "Pose",
    "Reference",
    "StageMap",
    "brightness",
    "build_reference",
    "fit_stage_map",
    "has_stripes",
    "in_frame",
    "match_frames",
    "remove_stripes",
    "tile_corners",
]
