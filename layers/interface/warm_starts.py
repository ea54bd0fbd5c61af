"""What a general layer makes of a call's `warm_start`."""

from torch import Tensor

from ...problems.tensors import on_host_in_float64, require_tensor

WarmStart = Tensor | bool | None


def starts_for(asked: WarmStart, last: Tensor | None, like: Tensor, width: int | None) -> Tensor | None:
    """A contiguous row for each member of the batch `like`, on its device, or None for a cold start.

    `last` is the state that the last call left. `width` is that of any state, if it is known.
    """
    if asked is None or asked is False:
        return None
    members = len(like)
    if asked is True:
        is_alike = last is not None and len(last) == members and width in (None, last.shape[1])
        return last.to(like.device) if last is not None and is_alike else None
    rows = require_tensor("warm_start", asked).detach()
    rows = rows[None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or len(rows) != members or width not in (None, rows.shape[1]):
        raise ValueError(
            f"warm_start must be True, or rows of info.state with the shape ({members}, {width or 'k'}); "
            f"got {tuple(asked.shape)}"
        )
    return on_host_in_float64(rows, like.is_cpu).to(like.device).contiguous()
