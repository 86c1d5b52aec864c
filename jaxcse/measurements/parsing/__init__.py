"""From the cells of a table, in a file, arrays or a data frame, to the rows of a scan."""
