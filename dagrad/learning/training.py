"""Training any pytree on minibatches of cases."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from dagrad._core import tree
from dagrad._core.checks import as_count, is_traced
from dagrad._core.partition import Packed
from dagrad._core.paths import check_writable, clear_scratch
from dagrad._core.tree import Scalar
from dagrad._tracing.identity import Identity, program_of
from dagrad._tracing.signatures import takes_argument
from dagrad.errors import AnalysisError, InputError
from dagrad.learning.cases import Cases, aligned
from dagrad.learning.constraints import charts_of, values_of
from dagrad.learning.fields import with_fields
from dagrad.learning.fitting import Parameters
from dagrad.learning.losses import default_loss
from dagrad.learning.resuming import load_training, save_training
from dagrad.linalg.shards import put

_SAVE_SECONDS = 10
_ADVICE = "Check that the method converges on them, or take smaller steps."


class Training(NamedTuple):
    """The result of `train`.

    Attributes:
        learned: with the weights of the best validation score, or with no validation the last.
        losses: the mean over each epoch's cases.
        validation: the score at the start and after each epoch; empty with no validation.
        dropped: how many cases failed in each epoch.
        best_epoch: after how many epochs `learned` was taken.
    """

    learned: PyTree
    losses: Float[np.ndarray, " epochs"]
    validation: Float[np.ndarray, " scores"]
    dropped: Int[np.ndarray, " epochs"]
    best_epoch: int


@dataclass
class _Progress:
    batches: int = 0  # in all epochs
    sums: list[float] = field(default_factory=list)  # of the losses in each epoch
    kept: list[int] = field(default_factory=list)
    scores: list[tuple[int, float]] = field(default_factory=list)  # failed cases, and the mean

    @property
    def best_epoch(self) -> int:
        """Weights that fail on a hard case must not win by the mean of the easy ones."""
        ranks = [(failed, np.nan_to_num(mean, nan=np.inf)) for failed, mean in self.scores]
        return ranks.index(min(ranks)) if ranks else len(self.sums)


def train(
    learner: PyTree,
    cases: list[PyTree] | PyTree,
    *,
    key: PRNGKeyArray,
    loss: Callable[..., Scalar] | None = None,
    validation: list[PyTree] | PyTree = None,
    optimiser: optax.GradientTransformation | None = None,
    epochs: int = 100,
    batch_size: int = 16,
    patience: int | None = 10,
    fields: str | Sequence[str] | None = None,
    positive: str | Sequence[str] = (),
    progress: bool | Callable[[int, int], None] = False,
    checkpoint: str | Path | None = None,
    devices: Sequence[Any] | None = None,
) -> Training:
    """Train a method, a network or any other pytree on minibatches of cases.

    A case whose loss or gradient is not finite is dropped from its batch, and counted.

    Args:
        learner: what is trained. Variances, lengths and the like stay positive, as in `fit`.
        cases: a list, or arrays with a leading axis of cases. In a list, `Observations` may differ
            in their steps, places and number, and all still run in one compiled program.
        key: shuffles the cases, and gives the loss its keys.
        loss: `loss(learner, case)`, or with a third argument for a new key. It gives NaN for a
            case that failed, so use `throw=False` inside it. By default the learner is a method.
            For a pair `(problem, truth)` the loss is then the mean square error in the
            background's variances. For a `Problem` alone it is the misfit to a random fifth of the
            observations that the analysis did not see, or for a filter minus the log-likelihood.
        validation: further cases, which are scored after each epoch and never trained on.
        optimiser: from optax; by default Adam with a rate of 0.001 and clipped gradients. One that
            needs the loss, such as `lbfgs` or `reduce_on_plateau`, gets that of the batch.
        epochs: the most passes through the cases.
        batch_size: the cases in one step.
        patience: stop after this many epochs with no better validation score. None never does.
        fields, positive: as in `fit`. By default every floating-point array is trained.
        progress: print a line after each epoch, or call this with the steps done and in all.
        checkpoint: a file to save the training in as it goes, and to resume from if it exists.
        devices: to spread each batch over, such as `jax.devices()`. They may be on several hosts,
            of which each then makes the same call.
    """
    if is_traced(learner):
        raise InputError("train runs its own loop; call it outside `jit`, `vmap` and `grad`.")
    epochs, batch_size = as_count(epochs, "epochs"), as_count(batch_size, "batch_size")
    patience = None if patience is None else as_count(patience, "patience")
    if isinstance(cases, list) and isinstance(validation or [], list):
        both = aligned([*cases, *(validation or [])])
        validation = validation and both[len(cases) :]
        cases = both[: len(cases)]
    data = Cases(cases, "cases")
    held = None if validation is None else Cases(validation, "validation")
    charts, free = charts_of(learner, fields, positive)
    default = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1e-3))

    def learned(free: Parameters) -> PyTree:
        return with_fields(learner, values_of(charts, free))

    rule = default if optimiser is None else optimiser
    steps = _Steps(learned, loss or default_loss, rule, min(batch_size, data.count), devices, key)
    state = steps.everywhere(rule.init(free))
    best = free
    done = _Progress()
    free = steps.everywhere(free)
    per_epoch = math.ceil(data.count / steps.size)
    identity = None
    if checkpoint is not None:
        checkpoint = Path(checkpoint)
        if steps.is_writer:
            check_writable(checkpoint)
            clear_scratch(checkpoint)
        identity = steps.identity(free, state, data, held)
        if checkpoint.exists():
            saved, arrays = load_training(checkpoint, identity, (free, best, state))
            done = _Progress(**saved)
            free, best, state = steps.everywhere(arrays)
        if not steps.agree(done.batches):
            raise InputError(f"The hosts see different files at {checkpoint}; use a shared folder.")
        checkpoint = checkpoint if steps.is_writer else None
    if held is not None and not done.scores:
        done.scores.append(steps.score(free, held))

    saved_at = began = time.monotonic()
    while done.batches < epochs * per_epoch:
        epoch, place = divmod(done.batches, per_epoch)
        if patience is not None and held is not None and epoch - done.best_epoch >= patience:
            break
        if place == 0:
            done.sums.append(0.0)
            done.kept.append(0)
        free, state, total, kept = steps.step(free, state, data, epoch, place)
        done.sums[-1] += float(total)
        done.kept[-1] += int(kept)
        done.batches += 1
        is_whole = place + 1 == per_epoch
        if is_whole:
            if not done.kept[-1]:
                raise AnalysisError(f"Every case failed in epoch {epoch + 1}. {_ADVICE}")
            done.scores += [] if held is None else [steps.score(free, held)]
            best = free if done.best_epoch == epoch + 1 else best
        if checkpoint and identity and (is_whole or time.monotonic() > saved_at + _SAVE_SECONDS):
            save_training(checkpoint, identity, asdict(done), (free, best, state))
            saved_at = time.monotonic()
        if callable(progress):
            progress(done.batches, epochs * per_epoch)
        elif progress and is_whole:
            print(_line(done, data.count, time.monotonic() - began), file=sys.stderr)

    dropped = data.count - np.array(done.kept)
    if dropped.sum() > 0.1 * data.count * len(dropped):
        message = f"{dropped.mean() / data.count:.0%} of the cases failed, and were dropped."
        warnings.warn(f"{message} {_ADVICE}", RuntimeWarning, stacklevel=2)
    losses = np.divide(done.sums, done.kept)
    scores = np.array([mean for _, mean in done.scores])
    best = jax.tree.map(jnp.asarray, jax.device_get(best))
    return Training(learned(best), losses, scores, dropped, done.best_epoch)


def _line(done: _Progress, count: int, seconds: float) -> str:
    line = f"epoch {len(done.sums)}: loss {done.sums[-1] / done.kept[-1]:.4g}"
    if done.scores:
        failed, mean = done.scores[-1]
        line += f", validation {mean:.4g}" + f" ({failed} failed)" * bool(failed)
    return f"{line}, {count - done.kept[-1]} dropped, {seconds:.0f} s"


class _Steps:
    """The compiled programs. Every batch is filled to one size with cases that do not count."""

    def __init__(
        self,
        learned: Callable[[Parameters], PyTree],
        loss: Callable[..., Scalar],
        rule: optax.GradientTransformation,
        size: int,
        devices: Sequence[Any] | None,
        key: PRNGKeyArray,
    ) -> None:
        self.size, self._rule = size, rule
        self._order_key, self._training_key, self._scoring_key = jax.random.split(key, 3)
        self._mesh = None if devices is None else Mesh(np.array(list(devices)), ("cases",))
        self._filled = size + -size % (1 if self._mesh is None else self._mesh.size)
        with_key = takes_argument(loss, 2, lambda name: name == "key")

        def one(free: Parameters, shared: Packed, case: PyTree, key: PRNGKeyArray) -> Scalar:
            value = loss(learned(free), eqx.combine(case, shared.unpack()), *[key] * with_key)
            if jnp.shape(value):
                raise InputError(f"loss must return one number for a case, not {jnp.shape(value)}.")
            return value

        def step(free: Parameters, state: optax.OptState, shared: Packed, batch: tuple) -> tuple:
            def of_case(case: PyTree, key: PRNGKeyArray) -> tuple[Scalar, Parameters, Array]:
                value, slope = jax.value_and_grad(one)(free, shared, case, key)
                return value, slope, tree.finite((value, slope))

            cases, keys, counts = batch
            values, slopes, is_sound = jax.vmap(of_case)(cases, keys)
            kept = counts & is_sound
            total, slope = jax.tree.map(
                lambda a: jnp.where(kept, jnp.moveaxis(a, 0, -1), 0).sum(-1), (values, slopes)
            )
            slope = jax.tree.map(lambda a: a / jnp.maximum(kept.sum(), 1).astype(a.dtype), slope)

            def mean_loss(free: Parameters) -> Scalar:
                losses = jax.vmap(one, (None, None, 0, 0))(free, shared, *sound)
                return jnp.where(kept, losses, 0).sum().astype(wide) / count

            # A dropped case gives way to a kept one, or its NaN would reach a line search's slopes.
            sound = tree.take((cases, keys), jnp.where(kept, jnp.arange(len(kept)), kept.argmax()))
            wide, count = jnp.result_type(float), jnp.maximum(kept.sum(), 1)
            extras = {"value": total.astype(wide) / count, "grad": slope, "value_fn": mean_loss}
            change, after = optax.with_extra_args_support(rule).update(slope, state, free, **extras)
            new = tree.typed((optax.apply_updates(free, change), after), (free, state))
            return *tree.where(kept.any(), new, (free, state)), total, kept.sum()

        # Equinox's `filter_jit` would keep these traces for ever. With them JAX would keep its
        # casts of the NumPy arrays that the loss reads, and use those in the next training.
        self._step = jax.jit(step)
        whole = self._mesh and NamedSharding(self._mesh, PartitionSpec())
        self._losses = jax.jit(jax.vmap(one, (None, None, 0, 0)), out_shardings=whole)

    def everywhere(self, arrays: PyTree) -> PyTree:
        return self._placed(jax.tree.map(jnp.asarray, arrays), PartitionSpec())

    def _placed(self, arrays: PyTree, spec: PartitionSpec) -> PyTree:
        if self._mesh is None:
            return jax.device_put(arrays)
        return jax.tree.map(partial(put, sharding=NamedSharding(self._mesh, spec)), arrays)

    @property
    def is_writer(self) -> bool:
        """Of the processes that share a training, one writes its checkpoint."""
        return self._mesh is None or self._mesh.devices[0].process_index == jax.process_index()

    def agree(self, count: int) -> bool:
        """Whether every process has the same count."""
        if self._mesh is None:
            return True
        each = self._placed(np.full(self._mesh.size, count), PartitionSpec("cases"))
        return not jnp.ptp(each)

    def _batch(self, data: Cases, indices: np.ndarray, key: PRNGKeyArray) -> tuple:
        filled = np.resize(indices, self._filled)
        counts = np.arange(self._filled) < len(indices)
        batch = data.batch(filled), _keys(key, filled), counts
        return self._placed(batch, PartitionSpec("cases"))

    def step(
        self, free: Parameters, state: optax.OptState, data: Cases, epoch: int, place: int
    ) -> tuple:
        order = np.random.default_rng([*np.asarray(jax.random.key_data(self._order_key)), epoch])
        indices = order.permutation(data.count)[place * self.size :][: self.size]
        batch = self._batch(data, indices, jax.random.fold_in(self._training_key, epoch))
        return self._step(free, state, Packed(data.shared), batch)

    def score(self, free: Parameters, data: Cases) -> tuple[int, float]:
        """How many cases fail, and the mean loss of the rest, with the same keys each time."""
        values = []
        for start in range(0, data.count, self.size):
            indices = np.arange(start, min(start + self.size, data.count))
            cases, keys, _ = self._batch(data, indices, self._scoring_key)
            losses = self._losses(free, Packed(data.shared), cases, keys)
            values += np.asarray(losses)[: len(indices)].tolist()
        sound = [value for value in values if math.isfinite(value)]
        return len(values) - len(sound), float(np.mean(sound)) if sound else math.nan

    def identity(
        self, free: Parameters, state: optax.OptState, data: Cases, held: Cases | None
    ) -> Identity:
        """From the first step. The devices make no difference to it."""
        after, _, total, _ = self.step(free, state, data, 0, 0)
        inputs = {
            "cases": data.digest(),
            "validation": held and held.digest(),
            "batches": [self.size, *np.asarray(jax.random.key_data(self._order_key)).tolist()],
        }
        samples = {"loss": float(total), "norm": float(tree.norm(after))}
        first = np.zeros(1, int)
        batch = data.batch(first), _keys(self._training_key, first), np.ones(1, bool)
        unplaced = jax.device_get(tree.without_keys((free, state)))
        free, state = tree.with_keys(unplaced, (free, state))
        return Identity(
            inputs, samples, program_of(self._step, free, state, Packed(data.shared), batch)
        )


_keys = jax.jit(jax.vmap(jax.random.fold_in, (None, 0)))
