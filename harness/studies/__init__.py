"""Studies of learning: many backtests, and training curves."""
