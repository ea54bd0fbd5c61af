"""Step 1: what to run. Flags and profiles become cells."""
