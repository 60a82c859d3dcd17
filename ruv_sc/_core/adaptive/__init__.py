"""The adaptive method. docs/mathematics.md gives the reasons, and numbers the equations as the modules do.

One contrast y, a combination of length 1 of the rows of Y2, follows at gene j

    y[j] = a + g · w[:, j] + √(c s2[j]) t[j] + β[j]

    w      the directions in which replicates differ, each as a profile over the genes; they have variances Λ
    a, g   the contrast's level and its slopes on those profiles: the unwanted variation that can be removed
    s2     each gene's noise variance; c is the contrast's own scale for it, and t has a t distribution
    β      the real effect

`whitening` finds w, Λ and s2, with whatever is borrowed from other groups. `tails` chooses the t. `across_genes` fits
a, g and c to all genes, with β as a mixture. `anchor` lets the controls correct that, and `chance` asks whether
replicates differ as broadly. `contrast` takes one contrast through these steps, and removes its slopes or keeps them.
`method` does so for all contrasts, once `empty_rows` has set aside the samples that have hardly any counts.
"""

from ruv_sc._core.adaptive.method import Answers, adaptive

__all__ = ["Answers", "adaptive"]
