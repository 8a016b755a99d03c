"""Portable C and Arduino sketches, shipped as package data."""
