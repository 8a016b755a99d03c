"""From a table to a log: its columns, its time and its resolution."""
