"""From coarse sensor readings to a controller with a proof."""
