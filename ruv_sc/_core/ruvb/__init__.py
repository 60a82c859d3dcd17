"""RUVB (Gerard & Stephens 2017): Bayesian factor analysis, with Y2 missing at the genes that are not controls.

The model is that of the paper's appendix. Y is Y2 above Y3, n = k2 + n3 rows × p genes. Gamma takes a shape and a rate.

    Y = L F + E        E's column j ~ N(0, I / ξⱼ)
                       F's column j ~ N(0, I / ξⱼ)     ξⱼ ~ Gamma(ρ/2, ρφ/2)     φ ~ Gamma(α/2, αβ/2)
                       L's column k ~ N(0, I / ζₖ)     ζₖ ~ Gamma(η/2, ητ/2)

    L    n × q   the loadings: the factors' values in each row, L2 above L3
    F    q × p   the factors' effects on each gene
    ξ    p       the genes' precisions; Ξ = diag(ξ)
    φ            a typical gene's variance
    ζ    q       the precisions of L's columns
    ρ, α, β, η, τ   the hyperparameters, which the paper writes with a subscript 0

A control is seen in all n rows. Any other gene is seen in Y3 alone, because its Y2 also holds its effect. Under a flat
prior that effect is Y2 less the *missing block*, which is L2 F + E2 at these genes.

The sampler has the posterior of the paper's Gibbs procedure, but imputes nothing. An iteration draws:

    1. ξ | L, φ       with F integrated out         `gibbs._draw_precisions`
    2. F | ξ, L                                     `gibbs._draw_gene_effects`
    3. ζ | L          and a new basis of the factors   `basis_move`
    4. L3 | F, ξ, ζ   from all genes                `gibbs._draw_loadings`
    5. L2 | F, ξ, ζ   from the controls alone       `gibbs._draw_l2`
    6. φ | ξ                                        `gibbs._draw_typical_variance`
    7. steps 1, 2 and 5 again, for the controls     `gibbs._refresh_l2`

Given L and φ the missing block is t distributed, so its moments are summed in closed form (`gibbs._add_moments`).

`model` holds the data and `start` finds where chains begin. `chains` runs them until `diagnostics` finds them precise
enough. `t_mixture` turns their kept states into tail areas, draws and factors.
"""
