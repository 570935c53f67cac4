"""The HTTP service: one live model, fed by batches and by sites, kept in SQLite."""
