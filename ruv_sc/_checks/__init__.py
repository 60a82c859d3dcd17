"""What a fit is checked for, beside its numbers."""
