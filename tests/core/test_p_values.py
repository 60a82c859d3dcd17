import numpy as np
import pytest
from scipy import stats

from ruv_sc._core.inference.reference import quantile


@pytest.mark.parametrize("share", [0.51, 0.975, 0.99995])
@pytest.mark.parametrize("least", [0.3, 1, 50])
def test_many_t_quantiles_are_exact(share, least):
    df = np.r_[np.geomspace(least, 1e5, 198), np.inf, np.nan].reshape(2, -1)
    np.testing.assert_allclose(quantile(df, share), stats.t.ppf(share, df), rtol=1e-8)
