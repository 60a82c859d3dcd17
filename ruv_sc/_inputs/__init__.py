"""From AnnData and arguments to checked arrays."""
