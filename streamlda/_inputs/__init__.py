"""Turning what users pass into arrays, once, with errors that name the row and column."""
