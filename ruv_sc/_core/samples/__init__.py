"""What all genes together say about each sample: how much it should weigh, and whether something is wrong with it.

Symbols: sample i has the variance vᵢ σⱼ² at gene j, beside what the scale already allows for, such as its depth. Its
leverage in the design is hᵢ, so the share 1 − hᵢ of its noise is `free` to show in its residuals. There are n3 residual
degrees of freedom. docs/mathematics.md numbers the equations.
"""
