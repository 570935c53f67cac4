"""The immutable state, every operation that makes a new one, and its file format."""
