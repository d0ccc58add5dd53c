"""Where a program that is lowered for CUDA would wait for the host, counted with no GPU.

The host launches a loop of known length without waiting. It must read the device at each branch,
and at each turn of any other loop.
"""

from collections import Counter
from collections.abc import Iterator

import jax
from jax.extend.mlir import ir

_CALLS = ("dot_general", "fft", "custom_call", "sort", "gather", "scatter", "reduce")


def _inside(region: ir.Region) -> Iterator[ir.Operation]:
    return (each.operation for block in region.blocks for each in block.operations)


def _is_counted(loop: ir.Operation) -> bool:
    """Whether its test only compares one of its counters with a constant, as a scan's does."""
    names = [each.name.split(".")[-1] for each in _inside(loop.regions[0])]
    return names == ["constant", "compare", "return"]


def _is_settled(branch: ir.Operation) -> bool:
    """A choice between platforms, which the compiler folds away."""
    return len(branch.regions) == 1 or "stablehlo.constant" in str(branch.operands[0].owner)[:99]


def counts(traced: jax.stages.Traced) -> Counter[str]:
    """Each place counts once, however often it runs.

    `branches` and `open loops` are all of them, and `in steps` those directly within a loop of
    known length. `kernels` are the operations that the compiler cannot fuse into their readers.
    """
    module = traced.lower(lowering_platforms=("cuda",)).compiler_ir("stablehlo")
    functions = {each.name.value: each.operation for each in module.body.operations}
    found: Counter[str] = Counter()

    def visit(region: ir.Region, is_stepping: bool) -> None:
        for each in _inside(region):
            name, is_scan = each.name.split(".")[-1], is_stepping
            if name == "call":
                visit(functions[each.attributes["callee"].value].regions[0], is_stepping)
            elif name == "while" and _is_counted(each):
                is_scan = True
            elif name in ("while", "if") or (name == "case" and not _is_settled(each)):
                found.update(["open loops" if name == "while" else "branches"])
                found["in steps"] += is_stepping
                is_scan = False
            found["kernels"] += name in _CALLS
            for inner in each.regions:
                visit(inner, is_scan)

    visit(functions["main"].regions[0], False)
    return found
