"""The warnings that are stored with a result, and whom each concerns."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

from ruv_sc._errors import Notice
from ruv_sc._results.storage import Result, StoredNotice

# Earlier releases stored texts alone. Their words can no longer change, so they tell the codes that a report acts on.
_RELEASED_WORDS = {
    "Without control genes, the adaptive method assumes": Notice("no-controls", "note"),
    "a batch that coincides with the groups would look the same": Notice("dense-effects"),
    "has only one sample of": Notice("single-sample"),
    "of freedom are left": Notice("few-df"),
    "of freedom is left": Notice("few-df"),
    "pass for independent samples": Notice("technical-replicates"),
    "takes those rows for replicates": Notice("forgotten-groups"),
    "is fitted as a straight line": Notice("straight-line"),
    "controls seem to respond": Notice("controls-respond"),
}
_LABELLED = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"): (.*)""", re.DOTALL)


@dataclass(frozen=True)
class Warnings:
    by_group: dict[str | None, list[StoredNotice]]  # under None, those that concern the whole analysis
    texts: list[str]  # each once, with the groups that it concerns

    @classmethod
    def of(cls, result: Result) -> "Warnings":
        by_group: dict[str | None, list[StoredNotice]] = {}
        groups: dict[str, list[str]] = {}
        for stored in result.notices or _from_texts(result):
            by_group.setdefault(stored.notice.group, []).append(stored)
            groups.setdefault(stored.text, []).extend(filter(None, [stored.notice.group]))
        # What `run` was told before the fit says what was left out, and casts no doubt on the rest.
        earlier = [str(text) for text in result.params.get("run", {}).get("warnings", ()) if str(text) not in groups]
        return cls(by_group, earlier + [f"{', '.join(own)}: {text}" if own else text for text, own in groups.items()])

    def about(self, group: str | None, contrast: str) -> list[StoredNotice]:
        """Return those that concern this test."""
        found = [stored for owner in dict.fromkeys([None, group]) for stored in self.by_group.get(owner, ())]
        return [stored for stored in found if contrast in (stored.notice.contrasts or [contrast])]


def _from_texts(result: Result) -> Iterator[StoredNotice]:
    """A warning about groups was stored as a heading and a line for each group, which starts with its quoted label."""
    for text in map(str, result.diagnostics.get("warnings", ())):
        lines = [_LABELLED.fullmatch(line) for line in text.split("\n  ")[1:]]
        parts = [(ast.literal_eval(line[1]), line[2]) for line in lines if line]
        for group, sentence in parts if result.grouped and parts and all(lines) else [(None, text)]:
            known = next((notice for words, notice in _RELEASED_WORDS.items() if words in sentence), Notice())
            yield StoredNotice(sentence, Notice(known.code, known.severity, group))
