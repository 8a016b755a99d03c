"""The plant from the data alone: process models, and the family that a log cannot rule out."""
