"""A methods paragraph that can be pasted into a paper, with its references."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ruv_sc._arguments import loaded
from ruv_sc._report.any_change import AnyChange
from ruv_sc._report.contents import Study
from ruv_sc._report.trust import from_to
from ruv_sc._versions import versions

_REFERENCES = {
    "Benjamini & Hochberg 1995": "Controlling the false discovery rate. J R Stat Soc B 57:289–300.",
    "Buja & Eyuboglu 1992": "Remarks on parallel analysis. Multivariate Behav Res 27:509–540.",
    "Gagnon-Bartsch & Speed 2012": "Using control genes to correct for unwanted variation in microarray data. "
    "Biostatistics 13:539–552.",
    "Gagnon-Bartsch et al. 2013": "Removing unwanted variation from high dimensional data with negative controls. "
    "Technical report 820, Department of Statistics, University of California, Berkeley.",
    "Gerard & Stephens 2017": "Unifying and generalizing methods for removing unwanted variation based on negative "
    "controls. arXiv:1705.08393.",
    "Gerard & Stephens 2020": "Empirical Bayes shrinkage and false discovery rate estimation, allowing for unwanted "
    "variation. Biostatistics 21:15–32.",
    "Li & Smyth 2023": "Neither random nor censored: estimating intensity-dependent probabilities for missing values "
    "in label-free proteomics. Bioinformatics 39:btad200.",
    "McCarthy & Smyth 2009": "Testing significance relative to a fold-change threshold is a TREAT. Bioinformatics "
    "25:765–771.",
    "Owen & Wang 2016": "Bi-cross-validation for factor analysis. Stat Sci 31:119–139.",
    "Smyth 2004": "Linear models and empirical Bayes methods for assessing differential expression in microarray "
    "experiments. Stat Appl Genet Mol Biol 3:3.",
    "Stephens 2017": "False discovery rates: a new deal. Biostatistics 18:275–294.",
    "Urbut et al. 2019": "Flexible statistical methods for estimating and testing effects in genomic studies with "
    "multiple conditions. Nat Genet 51:187–195.",
    "Wang et al. 2017": "Confounder adjustment in multiple hypothesis testing. Ann Stat 45:1863–1894.",
    "Wu et al. 2010": "ROAST: rotation gene set tests for complex microarray experiments. Bioinformatics 26:2176–2182.",
}
_FACTORS_BY = {
    "parallel": ", by parallel analysis (Buja & Eyuboglu 1992)",
    "bcv": ", by bi-cross-validation (Owen & Wang 2016)",
    "given": ", as set by the analyst",
}


def describe_methods(studies: list[Study]) -> dict[str, Any]:
    """Return the page's section on methods: the paragraph, its references, and the choices and calls of `run`."""
    study = studies[0]
    record, paragraph = study.params.get("run", {}), " ".join(_sentences(studies))
    return {
        "paragraph": paragraph,
        "references": [f"{source}. {rest}" for source, rest in _REFERENCES.items() if source in paragraph],
        "choices": list(record.get("choices", ())),
        "calls": [_as_last_shrunk(call, studies) for call in record.get("calls", ())],
        "footer": f"This report was written by {versions()}.",
    }


def _as_last_shrunk(call: str, studies: list[Study]) -> str:
    """Return the call, with the options of the latest `tl.shrink`, whose numbers the page shows."""
    if (study := next((own for own in studies if call == f"ruv_sc.tl.shrink(out, {own.key!r})"), None)) is None:
        return call
    params = study.params
    options = {"likelihood": params.get("shrink_likelihood"), "across": params.get("shrink_across")}
    matched = [str(name) for name in params.get("shrink_sample", ())]
    if set(matched) <= set(study.adata.obs.columns):  # otherwise they were found unaided, as by the row names
        options["sample"] = matched
    given = "".join(f", {name}={value!r}" for name, value in options.items() if value and value != "t")
    return f"{call.removesuffix(')')}{given})"


def _sentences(studies: list[Study]) -> Iterator[str]:
    study, terms = studies[0], [own.params["term"] for own in studies]
    params, tests = study.params, pd.concat([own.result.tests for own in studies])
    record, fitted = params.get("run", {}), tests[tests["status"] == "ok"]
    name, source, scale = study.method.label, study.method.source, study.result.scale
    # Only `run` records the versions that did the fit.
    yield f"Differential expression was tested with {record.get('versions', 'ruv-sc')}."
    if summed := loaded(study.adata.uns.get("pseudobulk")):
        by = ", ".join(dict.fromkeys([*summed["sample"], *filter(None, [summed.get("groupby")])]))
        if summed["min_cells"] > 1:
            yield f"Cells were summed by {by}, and sums of fewer than {summed['min_cells']} cells were left out."
        else:
            yield f"Counts were summed by {by}."
    if "min_count" in record:
        enough = "about as many samples as the smallest level of the tested term has"
        if not all(isinstance(t, AnyChange) or own.compared_levels(t) for own in studies for t in own.tests):
            enough = "enough samples for the design (as in edgeR's filterByExpr)"
        reached = f"reached {record['min_count']:g} counts, at the median depth,"
        yield f"A {study.gene} was tested if it {'was observed' if scale.may_be_missing else reached} in {enough}."
    yield scale.description
    for argument, what in (("size_factors", "Size factors"), ("offsets", "Offsets"), ("weights", "Sample weights")):
        if argument == "weights" and study.result.learnt_weights:
            yield f"Each sample was weighted by a precision learnt from all {study.gene}s; the tests allowed for that."
        elif argument in params:
            yield f"{what} were taken from {params[argument]}."
    tested = (
        f"{terms[0]} was tested" if len(terms) == 1 else f"{', '.join(terms[:-1])} and {terms[-1]} were each tested"
    )
    yield (
        f"The model {study.design} was fitted by {name}{f' ({source})' * bool(source)}"
        + (f", for each {params['groupby']}" if study.result.grouped else "")
        + f", to {from_to(fitted['n_samples'])} samples, and {tested}."
    )
    if any(own.result.has_joint_test for own in studies):
        yield "Any change with a term of several contrasts was tested by an F test."
    if study.min_log_fc:
        yield f"Each contrast was tested for effects beyond {study.min_log_fc:g} (McCarthy & Smyth 2009)."
    if params.get("borrow"):
        yield "Each gene's noise was learnt from the other groups' residuals too."
    if study.method.removes or params.get("calibrate") in ("controls", "mle"):
        some = fitted["n_controls"].any()
        yield f"{from_to(fitted['n_controls']) if some else 'No'} {study.gene}s served as negative controls."
    if params.get("trust_controls"):
        yield "The controls alone decided what was unwanted."
    elif params.get("effect") == "total":
        yield "A broad difference between the groups was kept if it was beyond chance (total effects)."
    elif params.get("effect") == "specific":
        yield "Every factor was removed (specific effects)."
    if "n_factors_method" in params:
        how = _FACTORS_BY[params["n_factors_method"]]
        yield f"The number of unwanted factors was {from_to(fitted['n_factors'])}{how}."
    if params.get("moderate"):
        yield "Variances were moderated (Smyth 2004)."
    if "calibrate" in params:
        yield f"Standard errors were calibrated (calibrate={params['calibrate']})."
    if "prior" in params:
        yield "The posterior was re-weighted by the analyst's prior."
    yield (
        f"P-values were adjusted within each comparison (Benjamini & Hochberg 1995), and {study.gene}s were called at "
        f"a false discovery rate of {study.rate}."
    )
    if params.get("shrink_across"):
        yield "Shrunken effects share information between groups (Urbut et al. 2019)."
    elif "shrunk" in study.result.arrays:
        yield "Effects were shrunk by adaptive shrinkage (Stephens 2017)."
    if any(own.gene_sets is not None for own in studies):
        yield "Gene sets were tested against the fit's residuals, which allows for correlated genes (Wu et al. 2010)."
    if study.second_opinion is not None:
        yield "RUVB (Gerard & Stephens 2017) was fitted as a check."
