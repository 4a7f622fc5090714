"""Exposures, the following and notes, changed in a run that has begun."""

import pytest
import yaml

from napari_ipfs import InputError, PlanChange, open_run, resume
from tests.acquisition.mid_run import on_frame, while_paused


def brightness(run, position=0):
    images = run.images(position)[:, 0, 0].compute().astype(float)
    return images.std(axis=(1, 2))


def test_an_exposure_changes_in_a_pause_in_the_file_and_on_a_resume(virtual, engine_for):
    scope = virtual()
    engine = engine_for(
        scope, time_points=3, positions=1, channels=[{"config": "GFP", "exposure": 40}]
    )
    on_frame(scope, lambda: engine.add_note(" =drug added "), t=0)
    on_frame(scope, engine.pause, t=1)
    with while_paused(engine):
        engine.change_plan(PlanChange(exposures={"GFP": 20}))
    on = {"core": scope.core, "clock": scope.clock}
    scope.core.mda.events.frameReady.disconnect()
    resume(engine.folder, change=PlanChange(add_time_points=1), **on)
    path = engine.folder / "experiment.yaml"
    data = yaml.safe_load(path.read_text(encoding="utf-8"))
    data["sequence"]["channels"][0]["exposure"] = 10
    path.write_text(yaml.safe_dump(data), encoding="utf-8")
    change = PlanChange(add_time_points=1, add_positions=[scope.truth.position(1)])
    run = resume(engine.folder, change=change, **on)

    assert list(run.frames["exposure_ms"]) == [40, 40, 20, 20, 10, 10]
    assert brightness(run) / brightness(run)[0] == pytest.approx([1, 1, 0.5, 0.5, 0.25], rel=0.2)
    assert run.experiment.sequence.channels[0].exposure == 10
    changes = run.changes
    assert list(changes["kind"]) == ["note", *["plan changed"] * 4]
    assert list(changes["text"][:2]) == [
        "=drug added",
        'From time point 2, the exposure of "GFP" is 20 ms.',
    ]
    assert changes["time_s"][0] == pytest.approx(run.frames["time_s"][0], abs=1)
    with pytest.raises(InputError, match="not under way"):
        engine.add_note("too late")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"exposures": {"gfp": 5}}, 'no channel "gfp".*"GFP"'),
        ({"exposures": {"GFP": 0}}, "above 0"),
        ({"exposures": {"GFP": "5"}}, "cannot be"),
        ({"exposures": {"GFP": 5e7}}, "exposure"),
        ({"exposures": 5}, "by the name"),
        ({"follow_sample": {"channel": "RFP"}}, "RFP"),
        ({"follow_sample": {"probes": "never"}}, "probes"),
        ({"follow_sample": "yes"}, "follow_sample"),
    ],
)
def test_a_bad_change_is_refused(virtual, engine_for, change, words):
    scope = virtual()
    run = engine_for(scope, time_points=1, positions=1, method="none").run()
    change = PlanChange(add_time_points=1, interval=60, **change)
    with pytest.raises(InputError, match=words):
        resume(run.path, core=scope.core, clock=scope.clock, change=change)
    assert open_run(run.path).changes.empty
