"""Intensities, of which the low ones tend to be missing.

The normalised log2 value y of sample i and one feature has the mean μᵢ and the variance σ² / wᵢ. It is seen with the
chance Φ(aᵢ + b y), which is the detection curve (Li & Smyth 2023). NaN stands for a value that was not seen.

1. Loadings. Among the half of the features that is observed most often, r is a value's distance from its feature's
mean, and v the feature's variance. Each of six rounds adds to a sample's loading its mean r, clipped at two standard
deviations, with the weights 1 / (v + median v)².

2. The detection curve, with b ≥ 0, is fitted by maximum likelihood with one mean for each feature, so the design plays
no part in it.

3. A missing value then has the chance

    Φ(uᵢ),    uᵢ = −(aᵢ + b μᵢ) / √(1 + b² σ² / wᵢ)

4. Each feature's fit has μ = X β + Z α. Z holds the donors and, for a method that removes factors, up to twelve
directions that stand out in the residuals, scaled so that α ~ N(0, σ² I). With σ² moderated along the mean, it
maximises

    −(Σ over observed of wᵢ (yᵢ − μᵢ)² + |α|²) / 2σ² + Σ over missing of log Φ(uᵢ)

The curvature gives R: the variance of the effect, beside its part that goes with α, over that of a complete feature.
The residuals give a variance s² on d degrees of freedom, where complete data have n3.

5. The stand-in is the complete column that a method gets. Missing values are filled by their expectation. Its effect is
then moved towards what its loadings predict, by 1 / √R. Made-up noise at the missing values, the same in every run,
gives it the variance s*² that is as unusual on n3 degrees of freedom as s² is on d. So the methods learn their factors,
priors and calibrations as from complete data.

6. The way back. The estimate is that of equation 4, less what the method took from the stand-in. With d₀ and s₀² the
prior of the variances, and se* and ν* the method's answer,

    se² = se*² R ((d₀ s₀² + d s²) / (d₀ + d)) / ((d₀ s₀² + n3 s*²) / (d₀ + n3))
    1/ν = 1/ν* + 1/(d₀ + d) − 1/(d₀ + n3)

For a test between donors the fraction is 1, and d falls only by the donors that were never observed.

7. A bound. Half of the variance behind Φ(uᵢ) is taken to be the feature's own, t, which the other samples inform. At an
effect of size δ, one side goes unobserved with the chance

    P(δ) = mean over t of Π over that side of P(i is missing | t, δ)

The estimate solves P(δ) = ½, but puts that side no lower than the lowest value of the data. Its standard error makes
the statistic the normal score of P(0) or, if that is under 2, puts the bound where the score is 2.
"""
