"""Progress bars where somebody is watching."""

import sys
from contextlib import AbstractContextManager, nullcontext

from ruv_sc._core.workers import progress


def bars(*, shown: bool) -> AbstractContextManager[object]:
    """Only the outermost bar shows, so one that never moves keeps the others out of a log file."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return nullcontext() if watched and shown else progress(1, "")
