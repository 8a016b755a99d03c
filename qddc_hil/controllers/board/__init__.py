"""The laws in integers, as a board runs them."""
