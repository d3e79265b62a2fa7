"""Progress bars on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(shown: bool, **options: Any) -> Any:
    # In a log file every redraw stays, so redraw rarely there.
    interval = 0.1 if sys.stderr.isatty() else 10.0
    return tqdm(disable=not shown, mininterval=interval, maxinterval=10, file=sys.stderr, **options)
