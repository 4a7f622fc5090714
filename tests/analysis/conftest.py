import itertools
import shutil
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy import ndimage

import napari_ipfs
from napari_ipfs.simulation import SCENARIOS, VirtualMicroscope
from napari_ipfs.storage.manifest import ChannelLayout, Layout, Manifest, PositionLayout
from napari_ipfs.storage.rows import FrameRow, NoticeRow, TimePointRow
from napari_ipfs.storage.writer import RunWriter

STACK = {"z_plan": {"range": 8, "step": 1}}
SIX = 6 * 3000  # seconds: six time points tell a scene's whole story


def _simulate(folder, scenario, scene=None, **settings):
    scene = {"frame_shape": (64, 64), "duration_s": SIX, **(scene or {})}
    scope = VirtualMicroscope(SCENARIOS[scenario].scene.replace(**scene), seed=1)
    defaults = {"interval": 3000, "watch_interval": 3000, "positions": 1, "sequence": STACK}
    experiment = SCENARIOS[scenario].experiment(scope, **{**defaults, **settings})
    run = napari_ipfs.run(experiment, core=scope.core, output=folder, clock=scope.clock)
    frames = run.frames
    # The middle of a stack is above the focus by as much as the focus is below the middle.
    truth = scope.truth.sample_frames.set_index("time_s")["focus_error_um"]  # probes too
    frames["error_um"] = -truth.to_numpy()[truth.index.get_indexer(frames["time_s"], "nearest")]
    return run, frames.groupby(["position", "time_point"])["error_um"].mean().unstack().to_numpy()


@pytest.fixture
def simulate(tmp_path):
    """Run a scenario, and return the run and the true focus error by position and time point."""
    return lambda *arguments, **settings: _simulate(tmp_path / "run", *arguments, **settings)


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis") / "clean"
    return _simulate(folder, "clean", channels=["GFP", "BF"])


@pytest.fixture
def clean_copy(clean, tmp_path):
    ignored = shutil.ignore_patterns("cache", "*.html")
    return napari_ipfs.open_run(shutil.copytree(clean[0].path, tmp_path / "copy", ignore=ignored))


@pytest.fixture
def made_up(tmp_path):
    """Write a run whose sample has a given focus error, by position and time point.

    A NaN is an empty field. The tolerance is 1.25 µm.
    """

    def write(
        errors_um,
        planes_um=(-3, -2, -1, 0, 1, 2, 3),
        *,
        absent=lambda time_point, position, plane: False,
        state="locked",
        outcome="completed",
        name="made-up",
        text="A",
    ):
        errors_um = np.atleast_2d(errors_um)
        channels = (ChannelLayout(name=text, planes=tuple(range(len(planes_um)))),)
        position = {"x_um": 0, "y_um": 0, "z_um": 100, "planes_um": planes_um, "channels": channels}
        experiment = napari_ipfs.Experiment(
            sequence={},
            markers=[{"x": 0, "y": 0, "z": 0, "name": text}],
            focus={"channel": text, "z_limits": (-200, 200)},
        )
        manifest = Manifest(
            written_by="a test",
            started=datetime.now(UTC),
            experiment=experiment.model_dump(mode="json"),
            layout=Layout(
                time_point_count=errors_um.shape[1],
                interval_s=600,
                positions=[
                    PositionLayout(name=f"{text}{p}", **position) for p in range(len(errors_um))
                ],
                frame_shape=(28, 28),
                dtype="uint16",
                bit_depth=16,
                pixel_size_um=None,
            ),
        )
        writer = RunWriter.create(tmp_path / name, manifest, experiment.to_yaml())
        pattern = ndimage.gaussian_filter(
            np.random.default_rng(0).random((28, 28)) < 0.1, 1.5, output=float
        )
        for t, errors in enumerate(errors_um.T):
            writer.add_rows([TimePointRow(t, 600.0 * t, 600.0 * t, 0.0, state)])
            for (p, error), (plane, z) in itertools.product(
                enumerate(errors), enumerate(planes_um)
            ):
                if not absent(t, p, plane):
                    contrast = np.nan_to_num(np.exp(-((z - error) ** 2) / 6))
                    place = 600.0 * t, 0.0, 0.0, 100.0 + t + z, 0.0, 0.0, float(t), 0.01
                    row = FrameRow(t, p, 0, plane, f"{text}{p}", text, *place, state, 0.0)
                    writer.add_frame(
                        row, (9000 + 30000 * contrast * (pattern - 0.1)).astype("uint16")
                    )
        writer.add_rows([NoticeRow(0.0, 0, "warning", "marker", f"About {text}", "")])
        if outcome:
            writer.add_rows([NoticeRow(0.0, 0, "info", outcome, "The end.", "")])
        writer.close()
        writer.raise_if_failed()
        return napari_ipfs.open_run(tmp_path / name)

    return write


@pytest.fixture
def frames_read(monkeypatch):
    """The frames that have been read so far."""
    from napari_ipfs.analysis.stack import SharpnessReader

    read, original = [], SharpnessReader.sharpness

    def spy(source, position, index):
        read.append((position, *index))
        return original(source, position, index)

    monkeypatch.setattr(SharpnessReader, "sharpness", spy)
    return read
