"""Intensities, of which the low ones tend to be missing. The equations are those of docs/intensities.md.

The normalised log2 value y of sample i and one feature has the mean μᵢ and the variance σ² / wᵢ. It is seen with the
chance Φ(aᵢ + b y), which is the detection curve (Li & Smyth 2023). NaN stands for a value that was not seen.
"""
