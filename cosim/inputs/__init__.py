"""Reading what users give us: files, tables, keys and kinds."""
