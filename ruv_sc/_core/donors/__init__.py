"""One random intercept for each donor, as two ordinary problems.

Gene j follows  y = X β + D u + e,  where D marks each sample's donor. A donor's level u has variance τ², and a sample's
noise e has variance σ² / w, with w its weight. Every gene has a τ² and a σ² of its own. γ is τ² / σ² at a typical gene.

`means` takes the samples apart into donors' means and deviations from them, which are independent for every gene.
`strata` makes an ordinary `Rotated` of each that knows something about the term, so no estimator need know of donors.
`joining` puts the estimators' answers together. `likeness` finds donors that the design does not name.

1. Means and deviations. With W the sum of a donor's weights:

    ȳ = Σ w y / W          has variance τ² + σ² / W
    ỹ = √w (y − ȳ)         is free of u

The problem within donors is the fit of ỹ on X̃, which is that with donors as fixed effects.

2. The typical ratio γ = τ²/σ² weighs donors that have different numbers of samples. MSw is the residual mean square
with donors fixed, on dfw degrees of freedom. MSb is the mean square that the donors add to the design, on dfb. H is the
design's hat matrix.

    γ = max(0, median over genes of (MSb / MSw) / median of F(dfb, dfw) − 1) / size
    size = trace(Dᵀ √w (I − H) √w D) / dfb

γ sets weights only. No gene's variance is taken from it, and in a balanced design it drops out.

3. One row for each donor. Nuisance columns N that vary within donors are estimated there, and taken out of the means:

    b = ȳ − N̄ Ñ⁺ ỹ        has covariance σ² C at the typical gene
    C = diag(γ + 1/W) + N̄ (ÑᵀÑ)⁺ N̄ᵀ

The problem between donors is the fit of C^(−½) b on the design, treated in the same way. Its rows are donors, so the
shuffles of the adaptive method and of parallel analysis move whole donors. For a term that is constant within donors,
the count scale judges how weak a gene is by a donor's count, not a sample's.

4. Components. The two problems hold the information Ib and Iw on the tested coefficients. In the basis θ in which

    Ib = diag(h),    Iw = diag(1 − h)

h is a component's share of information between donors. A problem estimates the components of which it holds over 5%. It
is left out if it has none, or if it has under 3 residual rows while the other has more and holds half of the
information on every component. If a term between donors also appears in an interaction that varies within them, the
interaction's columns are estimated along with the term's.

5. Each gene weighs the two estimates by ψ, the ratio of its variances between and within donors as the method reports
them. ψ is raised, if need be, to the value that it has where τ² = 0. On the count scale, the variance within donors
is first raised to that of counting noise, since a weak gene may have no reads in the few samples that estimate it.

    f = (h / ψ) / (h / ψ + 1 − h)
    θ = f θb + (1 − f) θw
    v = (f² vb + (1 − f)² vw) · (1 + 4 f (1 − f) (1/dfb + 1/dfw))

The last factor is Meier's (1953) allowance for estimated weights. A test is a sum of components.

6. Unequal donors. A test between donors holds s times as much of τ² as the mean residual row does. s is 1 in a balanced
design. Otherwise the test's variance is multiplied by

    s + (1 − s) · MSw / MSb

with both mean squares moderated, MSb now that of step 3, and their ratio at most the value that it has where τ² = 0.

7. Degrees of freedom. If the two problems add Vb and Vw to a test's variance:

    df = (Vb + Vw)ᵏ / (Vbᵏ / dfb + Vwᵏ / dfw)

With each gene's own variances k is 2, which is Satterthwaite's rule: their errors are independent, and partly cancel.
With moderation or calibration k is 1, since a gene that is unlike the others is so at both levels.

The joint test is Wald's, with the components taken as uncorrelated, and this df averaged over its directions.

Each stratum has its own factors. Where a test spans both, the method runs twice, the stored factors are those of both
runs, and the diagnostics are those of the stratum that weighs more.
"""
