"""Results as they are gathered, stored and read back."""
