"""Channels, logs, plants, and the way from a file to a log."""
