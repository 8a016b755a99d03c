"""PIDs as other people's firmware runs them. Each target is one file."""
