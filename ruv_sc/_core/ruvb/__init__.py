"""RUVB: Bayesian factor analysis of the rotated data, with Y2 missing at the genes that are not controls.

The model is Y = L F + E, with gene precisions ξ, F's column j ~ N(0, I/ξⱼ) and L's column l ~ N(0, I/ζₗ). φ is the
typical gene variance, and ρ, α, β, η and τ are the paper's hyperparameters.
"""
