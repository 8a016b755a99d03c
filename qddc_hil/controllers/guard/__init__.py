"""The guard: the plant's model runs beside a loop, and says when that is blind or changed."""
