"""From estimates to standard errors, tests and shrunken effects."""
