"""Tests of small problems spend their time compiling, so they ask for less of it."""

import os

import jax


def compile_quickly():
    """This starts JAX's devices, and leaves other processes alone."""
    jax.config.update("jax_disable_most_optimizations", True)
    flags = os.environ.get("XLA_FLAGS", "")
    quick = "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
    if jax.__version__.startswith("0.10."):
        quick += " --xla_cpu_use_fusion_emitters=false"
        quick += " --xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE"
    os.environ["XLA_FLAGS"] = f"{flags} {quick}"
    jax.devices()
    os.environ["XLA_FLAGS"] = flags
