"""From a formula and the samples' columns to a model matrix and its contrasts."""
