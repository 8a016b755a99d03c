"""From a file's bytes to columns of numbers by name: all that the formats share."""
