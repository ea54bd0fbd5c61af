"""Market data: reading the files that people download, and a synthetic market."""
