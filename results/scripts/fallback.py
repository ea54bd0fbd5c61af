"""Counts the instances of the built-in families that `kkt` hands to Clarabel, each solved alone."""

import torch

from layerbench.harness import profiles
from layerbench.layers import make_layer

INSTANCES = 100

if __name__ == "__main__":
    alone = {"layer": ["kkt"], "windows": [1]}
    cells = [cell for name in ("choose", "mid-sized") for cell in profiles.expand(name, alone)]
    families = [cell.family.with_seed(1) for cell in dict.fromkeys(cells)]
    handed_over = 0
    for family in families:
        layer = make_layer("kkt", family)
        batch = family.batch(INSTANCES)
        for member in range(INSTANCES):
            layer(*(torch.from_numpy(values[[member]]) for values in batch.values()))
            handed_over += "clarabel" in layer.info.solver
    print(f"{handed_over} of {INSTANCES * len(families)} instances, of {len(families)} problems, needed the fallback")
