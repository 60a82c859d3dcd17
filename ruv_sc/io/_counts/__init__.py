"""Counts, from one table or from a file for each sample."""
