"""One random intercept for each donor, as two ordinary problems. The manual's page on donors numbers the equations.

Gene j follows  y = X β + D u + e,  where D marks each sample's donor. A donor's level u has variance τ², and a sample's
noise e has variance σ² / w, with w its weight. Every gene has a τ² and a σ² of its own. γ is τ² / σ² at a typical gene.

`means` takes the samples apart into donors' means and deviations from them, which are independent for every gene.
`strata` makes an ordinary `Rotated` of each that knows something about the term, so no estimator need know of donors.
`joining` puts the estimators' answers together. `likeness` finds donors that the design does not name.
"""
