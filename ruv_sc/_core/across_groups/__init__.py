"""One contrast in several groups, such as cell types: how its errors correlate, what is shared, and what differs.

Arrays here are groups × genes, with R groups and p genes. NaN marks a gene that a group has no estimate for.
"""
