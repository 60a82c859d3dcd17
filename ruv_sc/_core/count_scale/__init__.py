"""The count scale: a negative binomial regression for each gene, and what carries it through the rotated model.

Symbols: y is a count, and μ = u exp(η) its fitted value. u is the sample's size factor times its offset, and η is
linear in the design. A count has the variance (μ + φ μ²) / ω, where φ is the typical gene's dispersion and ω the user's
weight. Logarithms are natural ones until values or effects are handed on. docs/mathematics.md numbers the equations.

`size_factors` and `regression` fit the counts, and `values` hands the fit to the estimators. They tell what to remove
and how much a gene varies. `fold_changes` then tests each contrast on the `likelihood` of its own counts.
"""
