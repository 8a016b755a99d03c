"""A certificate in words, and the ways in which it may be of no use."""
