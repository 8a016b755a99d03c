"""``tune``: from a log as it was saved to a controller, what to expect of it, or why not."""
