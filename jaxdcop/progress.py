"""A progress bar for terminals and notebooks."""

import sys
import warnings
from typing import Any


def progress_bar(total: int, unit: str, show: bool, initial: int = 0) -> Any:
    """A bar that appears only if the work takes more than a second."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets a notebook gets the text bar, which is fine
        from tqdm.auto import tqdm

    # A log file gets a line now and then, not a redraw for every update.
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5.0
    return tqdm(
        total=total, initial=initial, unit=unit, disable=not show, delay=1.0, mininterval=interval, dynamic_ncols=True
    )
