"""Progress bars where somebody is watching."""

from contextlib import AbstractContextManager, nullcontext

from ruv_sc._core.workers import progress, watched


def bars(*, shown: bool) -> AbstractContextManager[object]:
    """Only the outermost bar shows, so one that never moves keeps the others out of a log file."""
    return nullcontext() if watched() and shown else progress(1, "")
