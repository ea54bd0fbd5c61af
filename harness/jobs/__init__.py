"""Step 2: where a cell runs. It gets a process of its own, on this machine or on a cluster."""
