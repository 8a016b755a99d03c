"""The plant set, the search for a gain, and the proof."""
