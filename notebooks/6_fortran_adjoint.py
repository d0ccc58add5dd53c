# %% [markdown]
# # Finding a fault in a Fortran adjoint
#
# This needs `gfortran`. The code is one step of advection and diffusion on a ring, with its
# tangent and its adjoint. The adjoint has a common fault. Can you see it?

# %%
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dagrad as dg

SOURCE = """
subroutine step(n, x, y)
  integer :: n, i
  real(8) :: x(n), y(n), h(0:n+1)
  h = [x(n), x, x(1)]
  do i = 1, n
    y(i) = h(i) - 0.2d0 * h(i) * (h(i+1) - h(i-1)) + 0.1d0 * (h(i+1) - 2 * h(i) + h(i-1))
  end do
end

subroutine step_tl(n, x, dx, dy)
  integer :: n, i
  real(8) :: x(n), dx(n), dy(n), h(0:n+1), d(0:n+1)
  h = [x(n), x, x(1)]
  d = [dx(n), dx, dx(1)]
  do i = 1, n
    dy(i) = (0.8d0 - 0.2d0 * (h(i+1) - h(i-1))) * d(i) &
          + (0.1d0 - 0.2d0 * h(i)) * d(i+1) + (0.1d0 + 0.2d0 * h(i)) * d(i-1)
  end do
end

subroutine step_ad(n, x, dx, dy)
  integer :: n, i
  real(8) :: x(n), dx(n), dy(n), h(0:n+1), d(0:n+1)
  h = [x(n), x, x(1)]
  d = 0
  do i = n, 1, -1
    d(i) = d(i) + (0.8d0 - 0.2d0 * (h(i+1) - h(i-1))) * dy(i)
    d(i+1) = d(i+1) + (0.1d0 - 0.2d0 * h(i)) * dy(i)
    d(i-1) = d(i-1) + (0.1d0 + 0.2d0 * h(i)) * dy(i)
  end do
  dx = d(1:n)
  dx(1) = dx(1) + d(n+1)
end
"""
folder = tempfile.TemporaryDirectory()


def compiled(source, name):
    path = Path(folder.name, name)
    path.with_suffix(".f90").write_text(source)
    subprocess.run(["gfortran", "-shared", "-fPIC", f"{path}.f90", "-o", f"{path}.so"], check=True)
    return dg.adjoint.load(
        f"{path}.so",
        forward="step(n=16, x[n], out y[n])",
        tangent="step_tl(n, x, d_x, d_y)",
        adjoint="step_ad(n, x, d_x, d_y)",
    )


# %% [markdown]
# The usual test compares $\langle M\,dx, dy \rangle$ with $\langle dx, M^T dy \rangle$. It says
# that something is wrong, and no more.

# %%
forward, tangent, adjoint = compiled(SOURCE, "faulty")
x, (dx, dy) = (
    1 + 0.5 * np.sin(np.arange(16) * np.pi / 8),
    np.random.default_rng(0).normal(size=(2, 16)),
)
print(tangent(x, dx) @ dy, dx @ adjoint(x, dy))

# %% [markdown]
# `check_adjoint` says which routine, which entry, and what is wrong. Its indices count from 0.

# %%
faulty = dg.check_adjoint(forward, at=x, tangent=tangent, adjoint=adjoint)
print(faulty)

# %% [markdown]
# With 16 unknowns we can afford the whole Jacobian, and see the missing corner. The checker found
# it by bisection, which works as well with a million.

# %%
by_tangent = np.column_stack([tangent(x, e) for e in np.eye(16)])
by_adjoint = np.vstack([adjoint(x, e) for e in np.eye(16)])
matrices = {
    "Tangent": by_tangent,
    "Adjoint, transposed": by_adjoint,
    "Difference": by_adjoint - by_tangent,
}
figure, panels = plt.subplots(1, 3, figsize=(12, 3.9), sharey=True, layout="constrained")
for axes, (title, matrix) in zip(panels, matrices.items(), strict=True):
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-0.9, vmax=0.9)
    axes.set(title=title, xlabel="input j", xticks=range(0, 16, 3), yticks=range(0, 16, 3))
panels[0].set_ylabel("output i")
figure.colorbar(image, ax=panels, label="∂y[i] / ∂x[j] (no unit)")

# %% [markdown]
# The left halo was never folded back. With that line, the check passes.

# %%
mended = SOURCE.replace("  dx = d(1:n)\n", "  dx = d(1:n)\n  dx(n) = dx(n) + d(0)\n")
forward, tangent, adjoint = compiled(mended, "mended")
report = dg.check_adjoint(forward, at=x, tangent=tangent, adjoint=adjoint)
print(report)
dg.plot.plot_taylor(report)
