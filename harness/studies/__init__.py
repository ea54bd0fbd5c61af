"""IPMO's studies: many backtests, and learning a planted signal."""
