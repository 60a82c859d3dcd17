from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import Seed, check_count, check_jobs, check_number, check_seed
from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_masks import Genes
from ruv_sc._design.formula import Formula
from ruv_sc._docs import documented
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import tools as notices
from ruv_sc._runtime.workers import one_blas_thread
from ruv_sc.sim._experiment import TOLERANCE, Experiment, Split, hidden_factor, read_experiment, split
from ruv_sc.sim._running import Case, Plan, check_client, check_size, listed, run, tabulate
from ruv_sc.sim._thin import ARGUMENTS
from ruv_sc.sim._truth import REPLICATION_SCORES, replication_score
from ruv_sc.sim._variants import Methods, offset_layers, resolve

_OWN = {
    "design": """A formula whose last term is the condition, such as ``"~ condition"`` or ``"~ batch + condition"``.
        The methods and the truth both adjust for the other terms.""",
    "per_group": "How many samples of each condition the methods see: 2 or more, or a list of such numbers.",
    "donor": """A column of ``.obs``, if several samples come from one donor. No donor is in both a fit and its truth.
        The samples of a fit are all of different donors, unless the design names this column too: then ``per_group``
        counts donors, and a fit gets all their samples. By default it is the design's ``(1|donor)``, if any.""",
    "contrast": "``(level, reference)``, for a condition with more than two levels. The other samples are left out.",
    "n_splits": "Random splits for each ``per_group`` and ``confounding``.",
    "confounding": """With 0 the samples are drawn at random. Otherwise they are chosen so that the condition has this
        correlation with a hidden factor, for which the truth is adjusted. One value or a list.""",
    "factor": "Which principal component of the variation within the conditions is the hidden factor.",
    "controls": """Your control genes: a boolean column of ``.var``, a mask or gene names. ``None`` fits without, as
        does the default if there is no such column.""",
    "n_genes": "Keep this many of the most expressed genes. By default all that reach ``min_count``.",
    "min_count": "Leave out genes with a lower mean count, whose truth would be biased by the logarithm.",
    "rng": "A seed or a NumPy generator. A seed gives the same splits whatever the methods or workers.",
}


@documented(**ARGUMENTS | _OWN)
def replicate(
    adata: AnnData,
    design: Formula,
    methods: Methods,
    *,
    per_group: int | Sequence[int],
    donor: str | None = None,
    contrast: tuple[Any, Any] | None = None,
    n_splits: int = 10,
    confounding: float | Sequence[float] = 0.0,
    factor: int = 1,
    controls: Genes = "control",
    n_genes: int | None = None,
    min_count: float = 20,
    layer: str | None = None,
    level: float = 0.95,
    fdr: float = 0.05,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
) -> pd.DataFrame:
    """Compare methods on a real contrast: fit a few samples, and take the truth from all the other donors.

    The truth is least squares on median-centred log2 counts. A batch that follows the condition in the whole
    experiment is therefore part of it, and removing that batch counts as an error. See :doc:`/controls`.

    {parameters}

    Returns
    -------
    One row for each split and method, for :func:`ruv_sc.pl.replication`. The scores leave out the control genes.

    ``method``, ``per_group``, ``confounding``, ``level``, ``split``
        What was run.
    ``samples``, ``correlation``
        The names of the samples that were fitted, and how closely the condition follows the hidden factor in them.
    ``called``, ``n_discoveries``
        The share and the number of genes with an ``adj_p_value`` of at most ``fdr``.
    ``wrong_sign``
        The share of those whose sign is not the truth's; 0 if there are none. Half of the false calls have it.
    ``rmse``
        The root mean squared error of the log2 fold changes, once a shift common to all genes is taken out. The
        truth's own noise is part of it, and is the same for every method.
    ``slope``
        Of the estimates on the truth. The truth's noise keeps it below 1, so compare it with that of ``"baseline"``:
        a method with a lower slope removes real effects.
    ``coverage``, ``width``
        The share of intervals that hold the truth, once widened by the truth's own; and their mean width before that.
    ``n_tested``, ``n_factors``, ``seconds``, ``status``, ``message``
        As in :func:`study`.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated(n_samples=40)
    >>> table = ruv_sc.sim.replicate(adata, "~ group", ["baseline", "ruv4"], per_group=6, n_splits=3, n_jobs=1)
    >>> len(table)
    6
    """
    level, fdr = check_number("level", level, 0, 1), check_number("fdr", fdr, 0, 1)
    n_splits, seed, jobs = check_count("n_splits", n_splits, 1), check_seed(rng), check_jobs(n_jobs)
    sizes = [check_count("per_group", size, 2) for size in listed("per_group", per_group)]
    targets = [check_number("confounding", value, 0, 1, closed=True) for value in listed("confounding", confounding)]
    if len(set(sizes)) < len(sizes) or len(set(targets)) < len(targets):
        raise InputError("A value of per_group or confounding is listed twice. Give each once.")
    check_client(client)
    resolved = resolve(methods, level)
    check_size(len(sizes) * len(targets) * n_splits * len(resolved))
    offsets = offset_layers(resolved)
    experiment = read_experiment(adata, design, contrast, donor, controls, n_genes, min_count, layer, offsets)
    cells = list(product(sizes, targets, range(n_splits)))
    with one_blas_thread:
        hidden = hidden_factor(experiment, check_count("factor", factor, 1))
        splits = [split(experiment, size, hidden, target, [seed, size, number]) for size, target, number in cells]
    settings = pd.DataFrame(
        {
            "per_group": size,
            "confounding": target,
            "level": level,
            "split": number,
            "samples": tuple(experiment.source.obs.index[own.rows]),
            "correlation": abs(own.correlation),
        }
        for (size, target, number), own in zip(cells, splits, strict=True)
    )
    _warn_of_splits(settings)

    plan = Plan(partial(_case, experiment, hidden, level, fdr), resolved, design, level)
    answers = zip(settings.to_dict("records"), run(plan, splits, jobs, client), strict=True)
    rows = [setting | row for setting, fits in answers for row in fits]
    return tabulate(rows, list(resolved), list(settings), REPLICATION_SCORES)


def _case(experiment: Experiment, hidden: Floats, level: float, fdr: float, own: Split) -> Case:
    # Choosing samples by the factor leaves the others confounded the opposite way.
    truth = experiment.truth(experiment.others(own.rows), hidden if own.confounded else None)
    control = experiment.source.var["control"].to_numpy()
    score = partial(replication_score, truth=truth, control=control, level=level, fdr=fdr)
    return experiment.source.data(own.rows), score


def _warn_of_splits(settings: pd.DataFrame) -> None:
    for (size, target), part in settings.groupby(["per_group", "confounding"]):
        if target and np.abs(part["correlation"] - target).mean() > TOLERANCE:
            warn(notices.confounding_missed(int(size), float(part["correlation"].mean()), float(target)))
        if 2 * (distinct := part["samples"].nunique()) < len(part):
            warn(notices.repeated_splits(int(size), distinct, len(part)))
