"""Small tools for pytrees."""

import dataclasses
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
class Record:
    """Subclasses are frozen dataclasses and pytrees, whose fields type checkers can see."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def static() -> Any:
    """Marks a field of a `Record` as part of its structure, and not as a leaf."""
    return dataclasses.field(metadata={"static": True})


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. A leaf that both share costs nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def cast_like(tree: T, model: T) -> T:
    """Each leaf of `tree` as an array with the type of the same leaf of `model`."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), tree, model)
