"""Measurements. ``python -m benchmarks`` reruns them all and rewrites docs/benchmarks.md."""
