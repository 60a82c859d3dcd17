"""One contrast in several groups, such as cell types: how its errors correlate, what is shared, and what differs.

Arrays here are groups × genes, with R groups and p genes. NaN marks a gene that a group has no estimate for.

Errors. A gene's residual is a part that a specimen has in all groups, plus a part of the group's own. An analysis of
variance estimates both for each gene. Their ratio θ rests on few donors, so it gets a prior that is fitted to all
genes. A gene's errors in groups r and s then have the covariance

    V[r, s] = common[r] · common[s] · overlap[r, s], plus own[r] if r = s

where the overlap is 1 for alike groups with the same specimens, and 0 without any in common. With `(1|donor)`, a test
between donors uses the residuals between donors, and one that spans both kinds of rows uses the kind that weighs most.

Sharing. The prior of a gene's effects mixes no effect, effects in each group alone, and normal distributions with
patterns of covariance at several sizes. Three patterns are fixed (correlations of 1, 0.9 and 0.6), and up to six are
learnt from the clearest genes. It departs from Urbut et al. (2019) in these ways, each to keep false signs down:

- Each gene has its own V, its errors have t tails, and "no effect" is averaged over what θ may be.
- Shared effects count as no effect if they are under the standard error of a typical gene's mean over the groups, or
  under 3.3 times the donors' part of it.
- Patterns are used only if they raise the log likelihood by 4, and by 1 more for each 1,000 genes.
- The fitted odds of a shared effect are divided by 1.5.

Differences. The statistic is Cochran's Q under V, or a t for two groups. On the count scale, V is taken at the groups'
common effect, from each one's likelihood.

Borrowing. A gene's mean square in the other groups, over what is usual at its expression, scales the prior of its
variance, by slopes fitted to the group's own residuals. The shuffles that choose the tails leave their direction out of
the other groups too, since those repeat the same donors' luck. Up to ten leading components of the other groups'
residuals join the regression. They are dropped if the clearest effects follow them: donors differ in how strongly they
respond, so those residuals can hold the response itself.
"""
