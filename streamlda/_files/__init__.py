"""Reading tables as people save them, a block at a time, with errors that name the line."""
