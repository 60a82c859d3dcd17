"""The sample sheet, and how its rows are matched with the counts' samples."""
