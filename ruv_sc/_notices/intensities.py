"""The notices about intensities and their missing values."""

from ruv_sc._errors import ControlWarning, DataWarning, Words, notice


@notice("logged-already", DataWarning, "The values look like logarithms.")
def logged_already(largest: float) -> Words:
    return (
        f"The values are fractions, none above {largest:.1f}, and look like logarithms, but their log2 is taken again.",
        "If they are logarithms, use transform='log_intensities'.",
    )


@notice("loadings-from-all-features", ControlWarning, "The samples are normalised by all features.")
def loadings_from_all_features(least_controls: int) -> Words:
    return (
        f"The samples are normalised by all features, since fewer than {least_controls} controls were observed in some "
        "sample. A change that all features share will not show.",
        "Flag more controls, or give size_factors=.",
    )


@notice("loadings-from-few-features", DataWarning, "The samples are normalised by few features.")
def loadings_from_few_features(n_features: int) -> Words:
    return (
        f"The samples are normalised by only {n_features} feature(s), so part of any real change is taken for loading, "
        "and the others seem to move the opposite way.",
        "Give size_factors=, from a standard. A column of ones means no normalisation.",
    )
