"""For the empirical calibration: how much noisier than replicates unwanted variation can make a contrast.

Beyond it, no majority of genes sits at the replicates' noise. The fit then had no genes without an effect to learn
from, and has taken real effects for noise.
"""

import numpy as np

from ruv_sc._core.adaptive.regression import fit_scale
from ruv_sc._core.stages import Floats, Mask

# In random splits of real samples, log c has a variance of about 0.03 + 0.8/n3. One in a hundred is 2.3 SD above.
_LEAST_LOG_VARIANCE, _LOG_VARIANCE_PER_ROW, _RARE = 0.03, 0.8, 2.3
# A batch that follows the groups adds to c in proportion to the samples. It may have this much of a sample's variance.
_BATCH_SHARE = 0.4
# A doubling is common at any size. With few samples, threefold is where unwanted variation ends and treatments begin.
_LOWEST, _WITH_FEW_SAMPLES = 2.0, 3.0
_BLUR = 1.2  # the ceiling is itself known only to within this factor
LIKELY = 0.25  # from this chance on, taking the noise for real effects moves the results enough to be named
_TELLING_SHARE, _LEAST_TELLING = 1 / 4, 1000  # the most expressed genes; the figures above are for the top 1,000


def ceiling(weights: Floats, n3: int) -> float:
    """Return the ceiling on the noise scale of the contrast with these sample `weights`."""
    by_chance = np.exp(_RARE * np.sqrt(_LEAST_LOG_VARIANCE + _LOG_VARIANCE_PER_ROW / n3))
    by_batch = max(_BATCH_SHARE * effective_samples(weights), _WITH_FEW_SAMPLES)
    return float(max(min(by_chance, by_batch), _LOWEST))


def effective_samples(weights: Floats) -> float:
    """N: for two equal groups, the number of samples in both."""
    return float(np.abs(weights).sum() ** 2 / (weights @ weights))


def dilution(residual: Floats, s2: Floats, control: Mask, mean: Floats, scale: float, df: float) -> float:
    """How much larger than `scale` c is in the most expressed genes. In the others, counting noise hides effects."""
    count = max(int(_TELLING_SHARE * len(mean)), _LEAST_TELLING)
    if count >= len(mean):
        return 1.0
    telling, z2 = mean >= np.partition(mean, -count)[-count], residual**2 / s2
    if np.median(z2[telling]) < _BLUR * np.median(z2):  # sparse effects raise this ratio too, so c's is smaller still
        return 1.0
    return max(fit_scale(residual[telling], s2[telling], control[telling], df, scale) / scale, 1.0)


def dense_probability(noise_scale: float, limit: float) -> float:
    """The chance that the true ceiling lies under this `noise_scale`."""
    return float(np.clip((1 + np.log(noise_scale / limit) / np.log(_BLUR)) / 2, 0, 1))
