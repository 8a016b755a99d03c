"""Scenarios, collection, the loop, the monitor, learning and records."""
