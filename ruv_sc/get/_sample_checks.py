"""The table of what is known about each sample."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._checks.screening import OUTLYING, screen
from ruv_sc._checks.sex import sex_mismatches
from ruv_sc._core.samples.suspects import NONE
from ruv_sc._results import storage
from ruv_sc._results.fit_record import restore
from ruv_sc._runtime.workers import one_blas_thread


def sample_checks(adata: AnnData, key: str | None = None) -> pd.DataFrame:
    """Judge each sample of a fit: its weight, and whether it is outlying, mislabelled or a duplicate.

    Nothing is dropped or relabelled. With ``groupby``, a sample is judged within its group. :doc:`/results` gives the
    rules.

    Parameters
    ----------
    adata
        The AnnData that was fitted, with its counts.
    key
        The result. It may be left out if there is one, or after :func:`ruv_sc.run`.

    Returns
    -------
    A row for each sample, in the order of ``.obs``. What could not be judged is missing.

    ``weight``
        The sample's weight in the fit, beside its depth, over that of the median sample.
    ``outlying``, ``distance``
        Whether it lies over twice as far from what the design predicts as the median sample, and how many times.
    ``resembles``
        Another level of the design, if the sample looks like it while the others keep the levels well apart.
    ``influence``
        The largest share that it has of a test's variance. Over two thirds, it carries that test nearly alone.
    ``duplicate_of``
        A sample from which it differs by little more than counting noise.
    ``sex_mismatch``
        Whether the genes contradict a column such as ``sex``, in human or mouse counts.
    ``status``
        ``"ok"``, or why the sample could not be judged as outlying or not.

    Examples
    --------
    >>> import ruv_sc
    >>> out = ruv_sc.run(ruv_sc.datasets.simulated(), "~ group", quiet=True)
    >>> checks = ruv_sc.get.sample_checks(out)
    >>> int(checks["resembles"].count())
    0
    """
    result = storage.read(adata, key)
    inputs = restore(adata, result)
    weight, distance, influence = np.full((3, adata.n_obs), np.nan)
    resembles, duplicate_of, status = np.full((3, adata.n_obs), None)
    status[:] = "not judged: it was not fitted"
    columns = result.group_columns()
    for group in inputs.groups:
        if not result.tests["term_df"].iloc[columns[group.label]]:
            continue
        with one_blas_thread:
            rows, found = group.rows, screen(inputs, group)
        weight[rows] = 1 if inputs.weights is None else inputs.weights[rows] / np.median(inputs.weights[rows])
        distance[rows], influence[rows], resembles[rows] = (
            found.distance,
            found.influence.max(axis=0, initial=0),
            found.resembles,
        )
        copies = found.duplicate_of != NONE
        duplicate_of[rows[copies]] = adata.obs_names[rows[found.duplicate_of[copies]]]
        status[rows] = np.where(np.isnan(found.distance), f"not judged: {found.unjudged}", "ok")
    sex = sex_mismatches(adata, result.params.get("layer"), inputs)
    table = {
        "weight": weight,
        "outlying": pd.arrays.BooleanArray(distance > OUTLYING, np.isnan(distance)),
        "resembles": resembles,
        "influence": influence,
        "duplicate_of": duplicate_of,
        "sex_mismatch": pd.arrays.BooleanArray(sex == 1, np.isnan(sex)),
        "distance": distance,
        "status": status,
    }
    return pd.DataFrame(table, index=adata.obs_names.copy())
