"""Which rows, columns and cells of a table are counts."""
