"""Adapters for third-party layers, one module each. Backends are imported on first use."""
