"""Step 3: what happens to a cell. It is prepared, timed, and judged against the oracle."""
