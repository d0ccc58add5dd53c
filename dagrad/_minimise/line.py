"""The search along one line, a point at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from dagrad._core import tree
from dagrad._core.tree import Scalar, Vector
from dagrad._minimise.minimum import ROUNDING_MARGIN

MAX_TRIALS = 40
_MISFIT = 0.1  # of the gain, by which the cost may differ from a parabola


class Point(NamedTuple):
    x: Vector
    cost: Scalar
    gradient: Vector


class Line(NamedTuple):
    """An accepted point, the direction to search from it, and the step to try next."""

    origin: Point
    direction: Vector
    slope: Scalar
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    trials: Int[Array, ""]


def line_from(origin: Point, direction: Vector) -> Line:
    one, slope = jnp.ones_like(origin.cost), tree.dot(origin.gradient, direction)
    return Line(origin, direction, slope, one, 0 * one, jnp.inf * one, jnp.int32(0))


def wolfe(line: Line, trial: Point, rounding: Scalar) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the trial is low enough, and whether it is then too short.

    Where the cost is flat to rounding, its slope stands in for it (Hager and Zhang 2005).
    """
    fall, slope = line.origin.cost - trial.cost, tree.dot(trial.gradient, line.direction)
    is_flat = -line.slope * line.step <= ROUNDING_MARGIN * rounding
    by_slope = (fall >= -rounding) & (slope <= -0.8 * line.slope)
    is_lower = jnp.isfinite(slope) & ((fall >= -1e-4 * line.step * line.slope) | is_flat & by_slope)
    return is_lower, is_lower & (slope < 0.9 * line.slope) & (line.trials < MAX_TRIALS // 2)


def secant(line: Line, trial: Point, rounding: Scalar) -> tuple[Point, Bool[Array, ""]]:
    """The line's minimum if the cost is a parabola along it, and whether it seems to be one.

    On a quadratic cost, L-BFGS from such minima is as quick as conjugate gradients. Nothing is
    known beyond the trial, where the cost may rise like a wall, so the minimum must be nearer.
    """
    origin, slope = line.origin, tree.dot(trial.gradient, line.direction)
    share = line.slope / (line.slope - slope)
    gain = -share * line.step * line.slope / 2
    misfit = trial.cost - origin.cost - line.step * (line.slope + slope) / 2
    fits = (share > 0) & (share <= 1) & (abs(misfit) <= _MISFIT * gain + 2 * rounding)
    x = tree.add(origin.x, line.direction, share * line.step)
    gradient = tree.add(origin.gradient, tree.add(trial.gradient, origin.gradient, -1), share)
    return Point(x, origin.cost - gain, gradient), fits & (gain > 0)


def narrowed(line: Line, trial: Point, is_short: Array) -> Line:
    """With the next step to try: where the slope would vanish if it were linear, within bounds."""
    slope = tree.dot(trial.gradient, line.direction)
    low = jnp.where(is_short, line.step, line.too_short)
    high = jnp.where(is_short, line.too_long, line.step)
    root = jnp.where(slope > line.slope, line.step * line.slope / (line.slope - slope), 0)
    within = jnp.clip(root, low + 0.1 * (high - low), low + 0.5 * (high - low))
    beyond = jnp.where(root > 0, jnp.clip(root, 2 * low, 100 * low), 10 * low)
    step = jnp.where(jnp.isinf(high), beyond, within)
    return line._replace(step=step, too_short=low, too_long=high, trials=line.trials + 1)
