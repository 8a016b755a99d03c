"""Samples in memory: logs, transitions and series."""
