"""The proof for the convex hull of a family of process models."""
