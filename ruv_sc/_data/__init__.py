"""The measurements and their genes, read from an AnnData and checked."""
