"""A law with integral action on single plants, in frequency and in time. Nothing here is proven."""
