"""Paired comparison: two revisions or two layers take turns in live processes."""
