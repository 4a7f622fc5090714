"""Sends one move to a stage, and confirms from its readings that it has arrived."""

from collections.abc import Callable

from napari_ipfs.hardware.retry import RetryPolicy
from napari_ipfs.hardware.watchdog import heartbeat

# A reading within this part of the tolerance needs no second reading.
_EXACT = 0.04
# Beyond this part, the command may have been lost or cut short, so it is sent again.
_CLOSE = 0.25
_MORE_SENDS = 3
_SECOND_READING_S = 0.05
_SEND_AGAIN_S = 0.5
# A stage that has still not covered half of a small step by then cannot make so small a step.
_SLOW_START_S = 1.5


def complete_move(
    send: Callable[[], None],
    distance_um: Callable[[], float],
    tolerance_um: float,
    retry: RetryPolicy,
) -> None:
    """Return when a stage stands still at its target.

    `send` gives the command and waits while the stage is busy. `distance_um` reads how far the
    stage is from its target.
    """
    step_um = distance_um()

    def send_and_watch(*, must_arrive: bool) -> bool:
        """Wait for the stage to stand still, and return whether it is close to its target."""
        heartbeat()  # the reading before it may have outlasted the run
        send()
        idle_at_s, is_close = retry.clock.now(), False

        # Some stages say that they are idle while they move, so only the readings count.
        def has_stopped() -> bool:
            nonlocal is_close
            before_um = distance_um()
            if is_close := before_um <= _EXACT * tolerance_um:
                return True
            retry.sleep(_SECOND_READING_S)
            after_um, waited_s = distance_um(), retry.clock.now() - idle_at_s
            if after_um < before_um:
                return False
            has_started = after_um < step_um / 2
            is_close = has_started and after_um <= _CLOSE * tolerance_um
            if must_arrive:
                return after_um <= tolerance_um and (has_started or waited_s > _SLOW_START_S)
            return (has_started and after_um <= tolerance_um) or waited_s > _SEND_AGAIN_S

        retry.wait_for(has_stopped, "not at its target")
        return is_close

    is_close = send_and_watch(must_arrive=False)
    for _ in range(_MORE_SENDS):
        if is_close:
            break
        left_um = distance_um()
        is_close = send_and_watch(must_arrive=True)
        is_close |= distance_um() > 0.75 * left_um  # it gets no closer
