"""Running jobs: processes with limits, output folders, and clusters."""
