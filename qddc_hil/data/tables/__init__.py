"""Columns of numbers by name, whatever file they came from."""
