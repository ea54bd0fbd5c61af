"""`layerbench audit`: watch a script's layers, store their problems, and say what the benchmark finds."""
