import math
import pickle
import time

import numpy as np
import pytest

from napari_ipfs.errors import InputError
from napari_ipfs.simulation import Fault, Faults


def fails(call, *args):
    try:
        call(*args)
    except RuntimeError:
        return True
    return False


def test_scripted_calls_fail_and_no_others(bench):
    scope = bench(faults=[Fault("failed_snap", calls=[2, 4])])
    assert [fails(scope.core.snap) for _ in range(5)] == [False, True, False, True, False]
    assert len(scope.truth.frames) == 3
    assert list(scope.truth.faults.kind) == ["failed_snap"] * 2


def test_a_turret_times_out_one_time_in_ten_and_the_same_for_a_seed(bench):
    def outcomes(seed):
        core = bench(seed=seed, faults=[Fault("timeout", device="Filter", rate=0.1)]).core
        failed = []
        for _ in range(300):
            before = core.getCurrentConfig("Channel")
            failed.append(fails(core.setConfig, "Channel", "GFP" if before == "BF" else "BF"))
            assert (core.getCurrentConfig("Channel") == before) == failed[-1]
        return failed

    first = outcomes(1)
    assert np.mean(first) == pytest.approx(0.1, abs=0.05)
    assert first == outcomes(1) != outcomes(2)


def test_an_outage_ends_and_its_commands_are_logged_but_not_obeyed(bench):
    scope = bench(faults=[Fault("timeout", device="Z", between=(0, 8))])
    assert [fails(scope.core.setPosition, z) for z in (1301, 1302)] == [True, True]
    assert (scope.core.getPosition(), scope.clock.now()) == (1300, 10)
    scope.core.setPosition(1303)
    assert list(scope.truth.moves.z_um) == [1301, 1302, 1303]


def test_a_dead_device_stays_dead_until_the_faults_are_replaced(bench):
    scope = bench(faults=[Fault("dead", device="XY", calls=[2])])
    assert [fails(scope.core.setXYPosition, 1, 1) for _ in range(4)] == [False, True, True, True]
    assert fails(scope.core.getXYPosition)
    assert not fails(scope.core.snap)
    scope.faults = []
    assert not fails(scope.core.setXYPosition, 1, 1)


def test_spoilt_frames(bench):
    kinds = ["repeated_frame", "blank_frame", "dark_frame", "saturated_frame"]
    scope = bench(faults=[Fault(kind, calls=[n]) for n, kind in enumerate(kinds, 2)])
    good, repeated, blank, dark, saturated, after = (scope.core.snap() for _ in range(6))
    assert np.array_equal(good, repeated)
    assert not np.array_equal(good, after)
    assert blank.min() > 0.9 * good.max()
    assert dark.max() < 400
    assert saturated.min() == 65535
    assert list(scope.truth.frames.fault) == ["", *kinds, ""]


def test_a_dropped_frame_shortens_a_sequence_while_z_goes_on(bench):
    scope = bench(sequenceable=True, faults=[Fault("dropped_frame", calls=[2])])
    core = scope.core
    core.loadStageSequence("Z", [1301, 1302, 1303])
    core.startStageSequence("Z")
    core.startSequenceAcquisition(3, 0, True)
    deadline = time.monotonic() + 20
    while core.isSequenceRunning() and time.monotonic() < deadline:
        time.sleep(0.005)
    sums = [scope.truth.checksum(core.popNextImage()) for _ in range(core.getRemainingImageCount())]
    assert list(scope.truth.frames.set_index("checksum").z_um[sums]) == pytest.approx([1301, 1303])


@pytest.mark.parametrize(
    ("kind", "waited_s", "at_first", "in_the_end"),
    [("lag", 0.15, 130, 1000), ("no_arrival", 0.15, 500, 500), ("slow_move", 8, 1000, 1000)],
)
def test_stages_that_misbehave(bench, kind, waited_s, at_first, in_the_end):
    scope = bench(faults=[Fault(kind, device="XY")])
    scope.core.setXYPosition(1000, 0)
    scope.core.waitForDevice("XY")
    assert scope.clock.now() == pytest.approx(waited_s)
    assert scope.core.getXPosition() == pytest.approx(at_first, abs=1)
    scope.clock.sleep(60)
    assert scope.core.getXPosition() == in_the_end


def test_a_lock_that_fails_once(bench):
    scope = bench(hardware_lock=True, faults=[Fault("lock_fails", calls=[1])])
    scope.go(*scope.truth.position())
    for status in ("Focus lock failed", "Locked in focus"):
        scope.core.setProperty("PFS", "State", "On")
        assert scope.core.getProperty("PFS", "Status") == "Focusing"
        scope.clock.sleep(1)
        assert scope.core.getProperty("PFS", "Status") == status


def test_random_faults_spare_the_devices_lives_and_reach_other_processes():
    faults = Faults.random(0.01)
    assert "dead" not in {fault.kind for fault in faults}
    assert pickle.loads(pickle.dumps(faults)) == faults


def test_misspelt_faults_are_refused(bench):
    with pytest.raises(InputError, match="Choose from timeout"):
        Fault("time-out")
    with pytest.raises(InputError, match="0 to 1"):
        Fault("lag", rate=math.nan)
    with pytest.raises(InputError, match="Choose from Camera"):
        bench(faults=[Fault("lag", device="Stage")])
