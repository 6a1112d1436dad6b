"""The names under which a saved `Tracker` stores the change detector's state. See `engine/tracker_format.py`."""

from jaxdcop.change.monitor import Monitor, Noise

# For each class: {stored name: field}. The stored names never change.
STORED_NAMES: dict[type, dict[str, str]] = {
    Monitor: {
        "point": "reference",
        "streak": "failure_streak",
        "lost": "earlier_failures",
        "answered": "successes",
        "noise": "noise",
    },
    Noise: {
        "squares": "variance_samples",
        "previous": "previous",
        "samples": "reference_samples",
        "best_samples": "best_samples",
    },
}
