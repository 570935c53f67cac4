"""The mathematics of each query. Every one reads a `Moments` and returns an immutable result."""
