"""Judging layers: the oracle, timing, isolated cells, stored results and reports."""
