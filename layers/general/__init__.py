"""The layers that take standard form through PyTorch: `kkt` on the core, and the base of `bpqp`."""
