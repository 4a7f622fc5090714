"""Delivers messages to one address, from a thread of its own."""

import threading
import time
from collections.abc import Callable

from napari_ipfs.alerts.addresses import Address, Message
from napari_ipfs.errors import AlertError

RETRY_WAITS_S = (2.0, 10.0, 30.0, 60.0, 300.0)
"""After the first failure, the second, and so on. The last wait is repeated."""
KEEP_TRYING_S = 24 * 3600.0
"""For this long after the run has ended, provided that the program is still open."""

_MAX_WAITING = 20


class Outbox:
    """Keeps what could not be sent, and sends it as one message when the address answers again.

    Parameters
    ----------
    address
        Where to send.
    on_problem
        Called on the outbox's thread when sending starts to fail.
    retries
        If False, a message that fails is dropped, because a late one would mislead.
    """

    def __init__(
        self, address: Address, on_problem: Callable[[str], None], *, retries: bool = True
    ) -> None:
        self.label = address.label
        self._address = address
        self._on_problem = on_problem
        self._retries = retries
        self._changed = threading.Condition()
        self._waiting: list[Message] = []
        self._has_news = False
        self._give_up_at: float | None = None
        self._is_delivered = False
        self._had_last_chance = threading.Event()
        threading.Thread(target=self._work, name="napari-ipfs alerts", daemon=True).start()

    def post(self, message: Message) -> None:
        """Queue a message. This never waits for the network."""
        with self._changed:
            self._waiting.append(message)
            if len(self._waiting) > _MAX_WAITING:
                self._waiting = [Message.joined(self._waiting)]
            self._has_news = True
            self._changed.notify()

    def close(self) -> None:
        """Say that no more messages will come, and try once more at once."""
        with self._changed:
            self._give_up_at, self._has_news = time.monotonic() + KEEP_TRYING_S, True
            self._changed.notify()

    def wait(self, timeout_s: float) -> bool:
        """After `close`, wait for that try, and return whether nothing is left to send."""
        self._had_last_chance.wait(timeout_s)
        return self._is_delivered

    def _work(self) -> None:
        failures = 0
        while (message := self._next(failures)) is not None:
            give_up_at = self._give_up_at
            try:
                self._address.send(message)
            except AlertError as error:
                if not failures:
                    self._on_problem(
                        f"{error} The run is not affected, and sending is tried again."
                    )
                failures += 1
                with self._changed:
                    kept = [Message.joined([message, *self._waiting])]
                    self._waiting = kept if self._retries else []
                if give_up_at is not None:
                    self._had_last_chance.set()
                    if time.monotonic() >= give_up_at:
                        return
            else:
                failures = 0
        self._is_delivered = True
        self._had_last_chance.set()

    def _next(self, failures: int) -> Message | None:
        """Wait for the next message to send. Return None once it is closed and empty."""
        with self._changed:
            if failures and self._waiting:
                wait_s = RETRY_WAITS_S[min(failures, len(RETRY_WAITS_S)) - 1]
                self._changed.wait_for(lambda: self._has_news, wait_s)
                self._waiting = [Message.joined(self._waiting)]
            self._changed.wait_for(lambda: self._waiting or self._give_up_at is not None)
            self._has_news = False
            return self._waiting.pop(0) if self._waiting else None
