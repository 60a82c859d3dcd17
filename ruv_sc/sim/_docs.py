"""The documentation of the arguments that the functions of `sim` share."""

ARGUMENTS = {
    "adata": "Samples × genes, with raw counts. It is not changed.",
    "within": """For data that hold a real effect. A dict such as ``{"genotype": "WT"}`` draws only from those samples.
        A column of ``.obs`` draws each data set from one of its levels, chosen at random among those that are large
        enough.""",
    "n_samples": "How many samples to draw, without replacement, by default all. Half go to each group.",
    "n_controls": """How many genes to flag as controls. By default 100, or all of ``controls`` if that is given, but
        at most half of the genes.""",
    "effect_share": "The share of all genes that get an effect, the paper's 1 − π0. None of them is a control.",
    "effect_size": "The standard deviation of the normal distribution that the log2 fold changes come from.",
    "effects": """``"normal"``; ``"up"`` or ``"down"`` for the same sizes with one sign; or a function ``(rng, n)`` that
        returns ``n`` log2 fold changes, to which ``effect_size`` does not apply.""",
    "wrong_controls": "The share of the controls that get an effect too, on top of ``effect_share``.",
    "confounding": """From 0, which assigns the groups at random, to 1, which splits the samples at the median of a
        principal component of their log counts. In between, they are split by a score that has this correlation with
        the component.""",
    "factor": "Which principal component ``confounding`` uses. The first is often the sequencing depth.",
    "paired": """A column of ``.obs``, such as the donor, draws two samples of each donor and puts one in each group.
        ``True`` pairs the samples that are most alike.""",
    "donor": """A column of ``.obs``. Donors are then drawn with all their samples, each donor goes into one group, and
        ``n_samples`` counts donors.""",
    "controls": """The genes that the controls are drawn from, such as your own controls: a boolean column of ``.var``,
        a mask or gene names. By default any gene.""",
    "n_genes": "Keep this many of the most expressed genes, or with ``None`` all that reach ``min_count``.",
    "min_count": """Leave out genes with a lower mean count. On the log2(count + 1) scale, their fold changes are
        smaller than the ones put in.""",
    "rng": "A seed or a NumPy generator.",
    "methods": """A list, or a dict of labels, of any of these: the name of a function of :mod:`ruv_sc.tl`; such a
        function with options, as in ``functools.partial(ruv_sc.tl.cate, inflate=True)``; your own function
        ``(adata, design)`` that returns a table with ``log_fc``, ``p_value`` and, for coverage, ``ci_low`` and
        ``ci_high``. ``"baseline"`` is least squares on median-centred log2 counts, with a variance trend.
        ``"paper"``, alone or in a list, stands for the paper's 46 variants.""",
    "fdr": "The ``adj_p_value`` up to which a gene counts as a discovery.",
    "n_jobs": "Worker processes of joblib, by default one for each core.",
    "client": "A ``dask.distributed.Client`` to run on instead. Its workers need ruv-sc installed.",
}
