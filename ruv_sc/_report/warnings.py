"""The warnings that are stored with a result, and whom each concerns."""

from dataclasses import dataclass

from ruv_sc._storage import Result

_NOTICE = "Without control genes, the adaptive method assumes"


@dataclass(frozen=True)
class StoredWarning:
    sentence: str
    groups: tuple[str, ...]  # none if it concerns the whole analysis
    casts_doubt: bool  # not so those that tell what was left out beforehand, or what a method assumes

    @property
    def text(self) -> str:
        return f"{', '.join(self.groups)}: {self.sentence}" if self.groups else self.sentence

    def concerns(self, group: str | None) -> bool:
        return not self.groups or group in self.groups


def stored_warnings(result: Result) -> list[StoredWarning]:
    """A warning about groups is stored as a heading and a line for each group, which starts with its quoted label."""
    labels = [label for label in result.group_columns() if label is not None]
    found: dict[str, list[str]] = {}
    for text in result.diagnostics.get("warnings", ()):
        lines = str(text).split("\n  ")[1:]
        owners = [next((label for label in labels if line.startswith(f"{label!r}: ")), None) for line in lines]
        if not lines or None in owners:
            found[str(text)] = []
            continue
        for line, label in zip(lines, owners, strict=True):
            found.setdefault(line.removeprefix(f"{label!r}: "), []).append(str(label))
    earlier = [str(text) for text in result.params.get("run", {}).get("warnings", ()) if str(text) not in found]
    return [
        *(StoredWarning(sentence, (), casts_doubt=False) for sentence in earlier),
        *(StoredWarning(sentence, tuple(groups), _NOTICE not in sentence) for sentence, groups in found.items()),
    ]
