"""A cvxpy model, as cvxpy's expressions or as data. Each is made from the other when it is first needed."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..standard import PARTS
from .form import Form

if TYPE_CHECKING:
    from .canonical import Statement
    from .tree import Tree


def _same(one: Form, other: Form) -> bool:
    return one.structure.blocks == other.structure.blocks and all(
        one.maps[part].shape == other.maps[part].shape and not (one.maps[part] != other.maps[part]).nnz
        for part in PARTS
    )


class CvxpyModel:
    """Given neither a statement nor a tree, it has only its standard form."""

    def __init__(self, form: Form, statement: "Statement | None" = None, tree: "Tree | None" = None) -> None:
        self.form = form
        self._given_statement = statement
        self._given_tree = tree

    @cached_property
    def statement(self) -> "Statement | None":
        if self._given_statement is not None or self._given_tree is None:
            return self._given_statement
        from .tree import from_tree

        return from_tree(self._given_tree)

    @cached_property
    def tree(self) -> "Tree | None":
        """None, with a warning, if reading it back would give another problem."""
        if self._given_tree is not None or self._given_statement is None:
            return self._given_tree
        from .canonical import canonicalise
        from .tree import from_tree, to_tree

        try:
            tree = to_tree(self._given_statement)
            if not _same(canonicalise(from_tree(tree), list(self.form.feeds)), self.form):
                raise ValueError("it reads back as another problem")
        except Exception as error:  # a constructor of cvxpy's may raise anything
            warnings.warn(f"the model is kept only in standard form ({error})", stacklevel=2)
            return None
        return tree

    def __reduce__(self) -> tuple[Any, ...]:
        # Expressions have ids that would clash with those of another process.
        return CvxpyModel, (self.form, None, self.tree)
