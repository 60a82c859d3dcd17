"""Moderation on the count scale, where a gene's variance depends steeply on its mean."""

import numpy as np

from ruv_sc._core.moderation import floored, moderate, spline_trend
from ruv_sc._core.stages import Floats

_FAINT = 1.0  # log2 of the mean count under which counting noise all but fixes a gene's variance
_LEAST_GENES = 50  # to learn a prior from


def moderate_counts(s2: Floats, df: float, mean: Floats, robust: bool, most_prior_df: float) -> tuple[Floats, Floats]:
    """Along the mean, and the faint genes among themselves: they would make the others' variances seem more alike."""
    faint = mean < _FAINT
    out, out_df = np.empty(len(s2)), np.empty(len(s2))
    for part in (faint, ~faint) if _LEAST_GENES <= faint.sum() <= len(s2) - _LEAST_GENES else (slice(None),):
        if robust:
            trend = np.exp(spline_trend(mean[part], np.log(floored(s2[part])))[0])
            ratio, out_df[part] = moderate(s2[part] / trend, df, robust=True, most_prior_df=most_prior_df)
            out[part] = ratio * trend
        else:
            out[part], out_df[part] = moderate(s2[part], df, mean[part], most_prior_df=most_prior_df)
    return out, out_df
