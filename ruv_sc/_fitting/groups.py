"""The same work for each group, in threads. A group that is refused does not stop the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ruv_sc._errors import (
    DesignWarning,
    InputError,
    RuvWarning,
    about_groups,
    hold_warnings,
    issue,
    wording,
)
from ruv_sc._inputs.options import Options
from ruv_sc._inputs.reading import Group
from ruv_sc._runtime.workers import in_threads, progress

T = TypeVar("T")


def each_group(
    groups: list[Group], options: Options, label: str, work: Callable[[int, Options], T], remote_threads: int = 0
) -> list[T | InputError]:
    """`work` gets a group's number, and the options with that group's share of the threads.

    Work that only waits for a cluster runs as many times at once as that has `remote_threads`.
    """
    if options.groupby is None:
        return [work(0, options)]
    each = replace(options, n_jobs=max(options.n_jobs // len(groups), 1))
    threads, whose = min(remote_threads or options.n_jobs, len(groups)), " of the cluster" * bool(remote_threads)
    with progress(len(groups), f"{label} by group, on {threads} threads{whose}") as done:

        def attempt(index: int) -> tuple[T | InputError, list[RuvWarning]]:
            try:
                with hold_warnings() as held:
                    return work(index, each), held
            except InputError as error:
                return error.with_traceback(None), []  # its frames hold the group's data
            finally:
                done(1)

        outcomes = in_threads(attempt, range(len(groups)), threads)
    labelled = zip(groups, outcomes, strict=True)
    _report(
        [(str(g.label), error) for g, (error, _) in labelled if isinstance(error, InputError)],
        len(groups),
        options.groupby,
    )
    issue(*by_group(groups, options.groupby, [held for _, held in outcomes]))
    return [outcome for outcome, _ in outcomes]


def by_group(groups: list[Group], groupby: str | None, said: list[list[RuvWarning]]) -> list[RuvWarning]:
    """Return the groups' warnings as one of each class and severity, which names the groups."""
    if groupby is None:
        return said[0]
    classes: dict[tuple[type[RuvWarning], str], list[tuple[str, RuvWarning]]] = {}
    for group, held in zip(groups, said, strict=True):
        for warning in held:
            classes.setdefault((type(warning), warning.notice.severity), []).append((str(group.label), warning))
    return [about_groups(f"In groups of {groupby!r}:", own, kind) for (kind, _), own in classes.items()]


def _report(failures: list[tuple[str, InputError]], n_groups: int, groupby: str) -> None:
    if len(failures) == n_groups:
        reasons = wording(*(error.prefixed(f"{label!r}:").text for label, error in failures[:3]), between=" ")
        raise InputError(wording(f"No group of {groupby!r} could be fitted. ", reasons))
    if failures:
        head = f"{len(failures)} of the {n_groups} groups of {groupby!r} were not fitted:"
        issue(about_groups(head, failures, DesignWarning))
