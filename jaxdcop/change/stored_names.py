"""The names under which a saved `Tracker` stores the change detector's state. See `engine/tracker_format.py`."""

from jaxdcop.change.watch import Noise, Watch

# For each class: {stored name: field}. The stored names never change.
STORED_NAMES: dict[type, dict[str, str]] = {
    Watch: {"point": "point", "streak": "streak", "lost": "lost", "answered": "answered", "noise": "noise"},
    Noise: {"squares": "squares", "previous": "previous", "samples": "samples", "best_samples": "best_samples"},
}
