"""Run folders that a test fills frame by frame, through the real writer."""

import json
import math
from datetime import UTC, datetime

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_ipfs import Experiment, open_run
from napari_ipfs.storage.manifest import ChannelLayout, Layout, Manifest, PositionLayout
from napari_ipfs.storage.rows import (
    CurveRow,
    DriftRow,
    FrameRow,
    NoticeRow,
    SampleFocusRow,
    TimePointRow,
)
from napari_ipfs.storage.writer import RunWriter

FRAME = 24, 32
STACK = (-2.0, -1.0, 0.0, 1.0, 2.0)
# A stack with a middle-plane channel at every other time point, and a short descending stack.
POSITIONS = (
    PositionLayout(
        name="<b>é {x}",
        x_um=0,
        y_um=0,
        z_um=1400,
        planes_um=STACK,
        channels=(
            ChannelLayout(name="GFP", planes=(0, 1, 2, 3, 4)),
            ChannelLayout(name="BF", planes=(2,), every=2),
        ),
    ),
    PositionLayout(
        name="B",
        x_um=500,
        y_um=0,
        z_um=1410,
        planes_um=(1.0, 0.0, -1.0),
        channels=(ChannelLayout(name="GFP", planes=(0, 1, 2)),),
    ),
)


def single_planes(count):
    channels = (ChannelLayout(name="GFP", planes=(0,)),)
    place = {"y_um": 0, "z_um": 1400, "planes_um": (0.0,), "channels": channels}
    return tuple(PositionLayout(name=f"P{p}", x_um=100 * p, **place) for p in range(count))


class Recording:
    """A run under way. A frame's first pixel is its `stamp`, and it is sharpest at `focus_um`."""

    def __init__(
        self,
        folder,
        *,
        positions=POSITIONS,
        markers=("left",),
        pixel_size_um=0.5,
        count=12,
        conditions=None,
        **focus,
    ):
        experiment = Experiment.model_validate(
            {
                "sequence": {"time_plan": {"interval": 600, "loops": count}},
                "markers": [
                    {"x": 300 * i, "y": 0, "z": 1300, "name": name}
                    for i, name in enumerate(markers)
                ],
                "conditions": conditions or {},
                "focus": {
                    "channel": {"config": "BF"},
                    "z_limits": [1200, 1500],
                    "toward_sample": "up",
                    **focus,
                },
            }
        )
        self.layout = Layout(
            time_point_count=count,
            interval_s=600,
            positions=positions,
            frame_shape=FRAME,
            dtype="uint16",
            bit_depth=16,
            pixel_size_um=pixel_size_um,
        )
        manifest = Manifest(
            written_by="a test",
            started=datetime(2026, 1, 2, tzinfo=UTC),
            experiment=experiment.model_dump(mode="json"),
            layout=self.layout,
        )
        self.writer = RunWriter.create(folder, manifest, experiment.to_yaml())
        self.path, self.run = folder, open_run(folder)
        self._measurements = 0

    @staticmethod
    def stamp(time_point, position, channel, plane):
        return 1000 + 100 * time_point + 20 * position + 10 * channel + plane

    def time_point(self, time_point, *, focus_um=0.0, without=()):
        self.begin(time_point)
        for p, position in enumerate(self.layout.positions):
            for c, channel in enumerate(position.channels):
                for plane in channel.planes if time_point % channel.every == 0 else ():
                    if (p, c, plane) not in without:
                        self.frame(time_point, p, c, plane, focus_um=focus_um)

    def begin(self, time_point):
        time_s = 600.0 * time_point
        self.writer.add_rows([TimePointRow(time_point, time_s, time_s, 0.0, "locked")])
        self.writer.wait()

    def frame(self, *index, focus_um=0.0):
        time_point, position, _, plane = index
        layout = self.layout.positions[position]
        height_um = layout.planes_um[plane]
        texture = gaussian_filter(np.random.default_rng(0).random(FRAME), 1.2)  # not mere noise
        texture = (texture - texture.min()) / np.ptp(texture)
        frame = (1000 + 9000 * texture / (1 + (height_um - focus_um) ** 2)).astype(np.uint16)
        frame[0, 0] = self.stamp(*index)
        where = 600.0 * time_point, 0.0, 0.0, layout.z_um + height_um + 0.5 * time_point
        self.writer.add_frame(FrameRow(*index, "", "", *where, 0, 0, 0, 0, "locked", 0), frame)
        self.writer.wait()

    def measure(self, time_point, dz_um, *, marker=0, has_xy=True):
        """Store a measurement just before a time point. With None, the marker was lost."""
        is_found, time_s = dz_um is not None, max(600.0 * time_point - 5, 0.0)
        dz_um, nan = dz_um if is_found else math.nan, math.nan
        heights_um = (1300 + dz_um + np.arange(-3, 4)).tolist() if is_found else []
        xy = (0.3, -0.2) if has_xy and is_found else (nan, nan)
        scores = (0.05, 0.98) if has_xy and is_found else (nan, nan)
        number, self._measurements = self._measurements, self._measurements + 1
        start = number, number, time_point, time_s, marker, "", is_found
        end = 1.0, len(heights_um), False, ""
        self.writer.add_rows([DriftRow(*start, *xy, dz_um, 1300 + dz_um, 0.1, *scores, *end)])
        self.writer.add_rows(
            [CurveRow(number, marker, time_s, z, 9 - abs(z - 1300 - dz_um)) for z in heights_um]
        )
        self.writer.wait()

    def sample_focus(self, time_point, position, offset_um, sigma_um, *, applied_um=0.0, note=""):
        name = self.layout.positions[position].name
        start = time_point, position, name, 600.0 * time_point, "probe", "BF"
        found = math.isfinite(offset_um), offset_um, sigma_um, applied_um
        self.writer.add_rows([SampleFocusRow(*start, *found, "markers", 0.0, 0.0, 3, note)])
        self.writer.wait()

    def marker_image(self, time_point, value, *, marker=0, generation=0, shape=(16, 16)):
        self.writer.add_reference(marker, generation, {})
        self.writer.add_marker_image(marker, generation, time_point, np.full(shape, value))
        self.writer.wait()

    def notice(self, time_s, level, message, kind="marker", detail=None):
        self.writer.add_rows(
            [NoticeRow(time_s, 0, level, kind, message, json.dumps(detail) if detail else "")]
        )
        self.writer.wait()
