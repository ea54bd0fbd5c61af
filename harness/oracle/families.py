"""The reference for a family of QPs: the general oracle's gradients, carried back to the family's inputs."""

import numpy as np
import torch

from ...problems.qp import Family
from ...problems.standard import PARTS, Instance, Program
from .certificate import OracleError
from .general import solve_qp
from .kkt import largest
from .reference import GRADIENT_FLOOR, Reference, norms


def _floors(instance: Instance, x: np.ndarray, cotangent: np.ndarray) -> list[float]:
    """For each part, a share of the gradient's size in a well-conditioned problem with these magnitudes."""
    reach, rhs = max(largest(x), 1.0), GRADIENT_FLOOR * float(np.linalg.norm(cotangent))
    sizes = (max(largest(instance.P), largest(instance.q) / reach), largest(instance.G), largest(instance.A))
    return [rhs / (size or 1.0) * factor for size in sizes for factor in (reach, 1.0)]


def family_reference(family: Family, inputs: dict[str, np.ndarray], cotangent: np.ndarray) -> Reference:
    leaves = [torch.tensor(inputs[name], dtype=torch.float64, requires_grad=True) for name in family.feeds]
    program, solved = family.program(*leaves), []
    instances = program.instances()
    for index, (instance, rhs) in enumerate(zip(instances, cotangent.astype(float), strict=True)):
        try:
            solved.append(solve_qp(program.structure, instance, rhs))
        except OracleError as error:
            raise OracleError(f"batch index {index}: {error}" if len(instances) > 1 else error) from None

    def carried_back(to_parts: list[np.ndarray]) -> dict[str, np.ndarray]:
        pairs = [
            (part, torch.from_numpy(g)) for part, g in zip(program.parts, to_parts, strict=True) if part.requires_grad
        ]
        outputs, scaled = zip(*pairs, strict=True)
        found = torch.autograd.grad(outputs, leaves, scaled, retain_graph=True, materialize_grads=True)
        return {name: gradient.numpy().copy() for name, gradient in zip(family.feeds, found, strict=True)}

    shapes = dict(zip(PARTS, (part.shape for part in program.parts), strict=True))
    gradients = carried_back(
        [np.stack([one.gradients.get(part, np.zeros(shape[1])) for one in solved]) for part, shape in shapes.items()]
    )
    for name, parts in family.feeds.items():
        gradients[name][[not set(parts) <= set(one.gradients) for one in solved]] = np.nan
    # A floor is carried back as a gradient of its size in a random direction.
    rng, sizes = np.random.default_rng(0), np.array(list(map(_floors, instances, (one.x for one in solved), cotangent)))
    noise = [
        rng.choice((-1, 1), shape) * size[:, None] / max(shape[1], 1) ** 0.5
        for shape, size in zip(shapes.values(), sizes.T, strict=True)
    ]
    return Reference(
        np.stack([one.x for one in solved]),
        gradients,
        {name: norms(floor) for name, floor in carried_back(noise).items()},
        *(np.array([getattr(one, name) for one in solved]) for name in ("residual", "margin", "unique")),
        facts={
            "variables": program.structure.variables,
            "active_constraints": float(np.mean([one.active for one in solved])),
            "no_gradient": "; ".join(dict.fromkeys(one.missing for one in solved if one.missing)),
        },
        program=Program(program.structure, *(part.detach() for part in program.parts)),
    )
