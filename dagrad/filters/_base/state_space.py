"""A problem as the filters see it: flat states, and the observations of one time."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from dagrad._core import tree
from dagrad.covariance import Covariance
from dagrad.covariance.nonlinear import root_of
from dagrad.covariance.varying import per_step
from dagrad.errors import InputError
from dagrad.filters._base.schedule import Timeline
from dagrad.filters._base.time_slot import Feed, Snapshot
from dagrad.models.stepping import step_of
from dagrad.problem import Problem

T = TypeVar("T")


class Stream(enum.IntEnum):
    """The uses of random numbers. Checkpoints rely on these values."""

    START = 0
    MODEL = 1
    ANALYSIS = 2
    ADDITIVE = 3
    ROTATION = 4
    TRUTH = 5


def as_seed(key: Any) -> UInt32[Array, "2"] | None:
    """Two plain words from a key of any kind, which files and NumPy can hold."""
    if key is None:
        return None
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if typed and key.shape == ():
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if getattr(key, "dtype", None) == jnp.uint32 and key.shape == (2,):
        return key
    raise InputError(
        f"key must be one random key, such as `jax.random.key(0)`, not {key!r:.60}. "
        "For several, use `jax.vmap`."
    )


def stream_key(seed: UInt32[Array, "2"] | None, stream: Stream, step: Any = 0) -> PRNGKeyArray:
    """Random numbers depend on the step alone, so a run is the same however it is cut up."""
    if seed is None:
        raise InputError("This method draws random numbers; give `key=jax.random.key(0)`.")
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return jax.random.fold_in(key, jnp.asarray(step).astype(jnp.uint32) * 8 + int(stream))


class System:
    """Everything at the background's precision. Build it outside the loop."""

    def __init__(self, problem: Problem, timeline: Timeline, seed: Any, throw: bool) -> None:
        self.dtype = tree.dtype(problem.background)
        self.problem, self.land = problem._ready(), problem._land()
        self.timeline, self.seed, self.throw = timeline, seed, throw
        self.layout = tree.Layout(self.problem.background)
        self.background = tree.flatten(self.problem.background)
        self.size = len(self.background)
        self.feeds = [Feed(each, self.layout) for each in self.problem._instruments()]
        self.Q = self.problem._model_error()

    def noise(self, prepare: Callable[[Covariance], T]) -> Callable[[Any], T]:
        """step ↦ `prepare(Q)`, for that step's Q on the flat state."""
        assert self.Q is not None
        return per_step(self.Q, lambda Q: prepare(Q._conform(self.background)))

    @property
    def state_error(self) -> Covariance:
        """B, on the state as the user laid it out."""
        B = self.problem._covariance("background_error")
        if B is None:
            raise InputError("`cycle` starts from the background's error; give `background_error`.")
        return B

    @property
    def B(self) -> Covariance:
        return self.state_error._conform(self.background)

    def advance(self, x: Float[Array, " n"], step: Int[Array, ""]) -> Float[Array, " n"]:
        assert self.problem.model is not None
        after = step_of(self.problem.model, self.layout.unflatten(x), step)
        return tree.flatten(after).astype(self.dtype)

    def key(self, stream: Stream, step: Any = 0) -> PRNGKeyArray:
        return stream_key(self.seed, stream, step)

    def snapshot(self, index: Int[Array, ""]) -> Snapshot:
        rows = [jnp.asarray(each)[index] for each in self.timeline.rows]
        return Snapshot(self.feeds, rows, index, jnp.asarray(self.timeline.steps)[index])


def sampler(C: Covariance, count: int) -> Callable[[PRNGKeyArray], Float[Array, "count n"]]:
    """A function that draws from N(0, C), with C factorised once."""
    like = C.control_structure
    root, layout = root_of(C), tree.Layout(like)

    def draw(key: PRNGKeyArray) -> Array:
        white = jax.random.normal(key, (count, tree.size(like)), tree.dtype(like))
        return jax.vmap(root)(layout.unflatten(white))

    return draw
