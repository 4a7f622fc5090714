"""Tells a user who is away how a run is going. No other package uses the network for this.

`watch` listens to a run. `grouping` decides which of its notices are sent and when, and `review`
looks at the stored frames. An `outbox` delivers to each of the `addresses` from a thread of its
own. Only `addresses` ever sees a URL.
"""

from napari_ipfs.alerts.watch import HEARTBEAT_VARIABLE, NOTIFY_VARIABLE, Alerts

__all__ = ["HEARTBEAT_VARIABLE", "NOTIFY_VARIABLE", "Alerts"]
