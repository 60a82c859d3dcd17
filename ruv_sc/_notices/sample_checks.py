"""The notice about samples that may be wrong."""

from ruv_sc._errors import DataWarning, Wording, Words, notice, preview, wording
from ruv_sc._notices.fit import number_of_calls

# For one sample, and for several.
_REASONS = {
    "resembles": ("looks like the level {}", "look like the level {}"),
    "duplicate": ("seems to be the same library as {}", "seem to be the same library as {}"),
    "sex": ("has the genes of the other sex than is recorded", "have the genes of the other sex than is recorded"),
    "carries": ("carries the test nearly alone", "each carry a test nearly alone"),
    "outlying": ("lies far from the others", "lie far from the others"),
}
_MOST_CLAUSES = 6


def describe_suspects(samples: list[tuple[str, str, str]]) -> str:
    """Return a sentence on these samples. Each has a name, a reason, and the level or sample that it is like."""
    alike: dict[tuple[str, str], list[str]] = {}
    for name, reason, other in samples:
        alike.setdefault((reason, other), []).append(name)
    clauses = [
        f"{preview(names)} {_REASONS[reason][len(names) > 1].format(preview([other]))}"
        for (reason, other), names in alike.items()
    ]
    unnamed = sum(map(len, list(alike.values())[_MOST_CLAUSES:]))
    return "; ".join(clauses[:_MOST_CLAUSES]) + f"; and {unnamed:,} more are in doubt" * bool(unnamed) + "."


@notice("suspect-samples", DataWarning, "Some samples are in doubt.")
def suspect_samples(
    samples: list[tuple[str, str, str]],
    contrast: str,
    calls_before: float,
    calls_after: float | None,
    exact: bool,
    weighted: bool,
) -> Words:
    """The calls are those of the contrast that changes most, with the samples and without them."""
    them, reasons = "them" if len(samples) > 1 else "it", {reason for _, reason, _ in samples}
    outcome = f"Without {them}, {contrast!r} could not be tested."
    if calls_after is not None:
        amount = number_of_calls(calls_after, exact)
        outcome = f"Without {them}, {contrast!r} would have {amount} calls; it has {calls_before:,.0f}."
    kept = "Nothing was dropped or relabelled" + ", but outlying samples count for less" * (
        weighted and "outlying" in reasons
    )
    skewed = " If the tested column is a skewed measurement, test its logarithm." * ("carries" in reasons)
    where = Wording("get.sample_checks", "the report")
    return f"{describe_suspects(samples)} {outcome} {kept}.", wording("See ", where, f", and your records.{skewed}")
