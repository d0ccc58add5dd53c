"""Errors that are Gaussian in the code of an autoencoder."""

from collections.abc import Callable, Iterator

import jax
from jaxtyping import ArrayLike, PyTree

from dagrad._core import tree
from dagrad._core.checks import Fault, output_of
from dagrad._core.conversion import as_floats
from dagrad._core.partition import replaced
from dagrad._core.tree import Map, Vector
from dagrad._tracing.callables import as_callable
from dagrad._tracing.calls import call
from dagrad.covariance.base import Covariance
from dagrad.covariance.block import as_covariance, is_whole, scaled_parts
from dagrad.covariance.nonlinear import Nonlinear, root_of
from dagrad.errors import InputError


class Latent(Nonlinear):
    """The error `decoder(z + e) − decoder(z)`, where z is `encoder(background)`.

    In `Cycled`, each forecast is encoded anew. What the autoencoder cannot represent of a
    background is kept as it is.

    Args:
        encoder, decoder: functions or modules, from a whole state to its code and back.
        inner: the covariance, or plain variances, of e, the error of the code.
    """

    encoder: Callable[..., PyTree]
    decoder: Callable[..., Vector]
    inner: PyTree
    _background: Vector  # a problem fills this in

    def __init__(
        self, encoder: Callable[..., PyTree], decoder: Callable[..., Vector], inner: PyTree
    ) -> None:
        self.encoder, self.decoder = (
            as_callable(encoder, "encoder"),
            as_callable(decoder, "decoder"),
        )
        self.inner = as_floats(inner, "The code's covariance", is_whole)
        self._background = None

    @property
    def structure(self) -> PyTree:
        if self._background is None:
            raise InputError(
                "Latent needs a background; give it to a Problem as `background_error`."
            )
        return tree.structure(self._background)

    @property
    def control_structure(self) -> PyTree:
        return self._placed(self.structure).control_structure

    def _placed(self, state: PyTree) -> Covariance:
        code = output_of(self.encoder, "encoder", state)
        back = output_of(self.decoder, "decoder", code)
        if not tree.same_shapes(back, state):
            shapes = tree.shapes(back), tree.shapes(state)
            raise InputError("decoder returns shape {}, but the background has {}.".format(*shapes))
        return as_covariance(self.inner, code)

    def prepared(self) -> Map:
        """The same function as `root`, with the work that it would repeat done now."""
        root, code = root_of(self.inner), call(self.encoder, self._background)
        centre = call(self.decoder, code)

        def error(control: Vector) -> Vector:
            change = tree.add(call(self.decoder, tree.add(code, root(control))), centre, -1)
            return tree.cast(change, tree.dtype(self.structure))

        return error

    def root(self, control: Vector) -> Vector:
        return self.prepared()(control)

    def __mul__(self, factor: ArrayLike) -> Covariance:
        """It scales the variances of the code."""
        return replaced(self, inner=scaled_parts(self.inner, factor))

    def adapted(self, like: PyTree) -> Covariance:
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(like)):
            return super().adapted(like)
        return replaced(self, inner=self._placed(like), _background=like)

    def faults(self) -> Iterator[Fault]:
        yield from self.inner.faults()
