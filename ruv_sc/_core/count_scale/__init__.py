"""The count scale: values that every estimator takes unchanged, and the way back from them to log fold changes.

Symbols: y is a count, and μ = exp(offset + η) its fitted value. The offset holds the sample's size factor, and η is
linear in the design. c is `PSEUDO`. Logarithms are natural ones until values or effects are handed on.
docs/counts.md has the equations.
"""
