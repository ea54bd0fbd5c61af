"""Market data files in, and safe files out."""
