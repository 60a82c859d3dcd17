"""Refuse, before the first fit, a run whose results would not fit in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from anndata import AnnData

from ruv_sc._errors import InputError, Text, Wording, wording
from ruv_sc._runtime.memory import require_memory

_PER_ESTIMATE = 8 * 20  # bytes for each gene and test of one stored result, which has up to about 20 arrays
_PER_ROW = 600  # of the table, while it is being sorted
_REPORT = 100e6  # its scripts, and the data of one group
_saved = ContextVar("saved", default=False)


@contextmanager
def to_be_saved() -> Iterator[None]:
    """Make the runs within ask also for what the command needs afterwards, to write its files."""
    token = _saved.set(True)
    try:
        yield
    finally:
        _saved.reset(token)


def require_memory_for_run(out: AnnData, tested: list[tuple[str, int]], n_answers: int) -> None:
    """Refuse unless `n_answers` results fit for each term, given by the key of its gene filter and its contrasts."""
    filters = [np.asarray(out.varm[key]) if key in out.varm else np.c_[out.var[key]] for key, _ in tested]
    n_groups, widths = filters[0].shape[1], [width for _, width in tested]
    n_rows = sum(width * int(kept.sum()) for width, kept in zip(widths, filters, strict=True))
    need = stored = float(_PER_ESTIMATE * n_answers * out.n_vars * n_groups * sum(widths))
    if _saved.get():  # one file at a time; the .h5ad is put together in memory
        need += max(_PER_ROW * n_rows, _REPORT, stored + np.asarray(out.X).nbytes)
    try:
        require_memory(need, f"Holding {n_groups * sum(widths):,} comparisons of {out.n_vars:,} genes", "")
    except InputError as error:
        silent = int((~np.hstack(filters).any(axis=1)).sum())
        ways: dict[Text, bool] = {
            f"take the {silent:,} genes that are too rarely counted out of the data": silent > out.n_vars / 10,
            "test one term at a time": len(widths) > 1,
            Wording("name fewer contrasts with contrasts=", "name fewer contrasts with --contrast"): max(widths) > 1,
            f"split the data into several sets of its {n_groups:,} groups": n_groups > 1,
        }
        advice = wording("Use a machine with more memory", *(way for way in ways if ways[way]), between=", or ")
        raise InputError(str(error).strip(), wording(advice, ".")) from None
