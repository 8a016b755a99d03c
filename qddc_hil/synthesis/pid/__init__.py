"""A PID for a firmware's own law, on the plants of a tuning: its design, rehearsal and proof."""
