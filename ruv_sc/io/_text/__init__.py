"""The text of tables: how files split into cells, and what a cell or a heading means."""
