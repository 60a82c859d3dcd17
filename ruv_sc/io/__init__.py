"""Read count tables and sample sheets."""
