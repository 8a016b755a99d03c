"""Quantizers, transitions, logs and their readers."""
