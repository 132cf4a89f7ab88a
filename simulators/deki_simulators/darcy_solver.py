"""−div(exp(a) grad v) = f on the unit square with v = 0 on its edge, in DOLFINx.

Bilinear elements on squares, with a constant on each. The mesh, the compiled forms, the right-hand side, the
matrix's sparsity and the symbolic factorisation are made once; a run only assembles and factorises numbers.
"""

import contextlib
import fcntl
import os
import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

# MPI starts on import. The solver never leaves COMM_SELF, so outside an MPI job it needs no TCP listener.
_ALONE = not {"UCX_TLS", "PMI_RANK", "PMIX_RANK"} & os.environ.keys()
if _ALONE:
    os.environ["UCX_TLS"] = "self,sm"
try:
    with contextlib.suppress(ModuleNotFoundError):
        import dolfinx_solver  # noqa: F401  (the wheel's loader; conda-forge's DOLFINx has and needs none)

    import ufl
    from dolfinx import fem, jit, mesh
    from dolfinx.fem import petsc
    from mpi4py import MPI
    from petsc4py import PETSc
finally:
    if _ALONE:
        del os.environ["UCX_TLS"]

Array = NDArray[np.float64]


def paper_source(x: Any) -> Any:
    """The source for which a = 0 gives v = sin(2πx) sin(3πy)."""
    return 13 * ufl.pi**2 * ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(3 * ufl.pi * x[1])


class DarcySolver:
    """A solver on cells × cells squares. `source` maps UFL's spatial coordinate to f."""

    def __init__(self, cells: int, source: Callable[[Any], Any] = paper_source) -> None:
        self.cells = cells
        square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells, mesh.CellType.quadrilateral)
        square.topology.create_connectivity(1, 2)
        space = fem.functionspace(square, ("Lagrange", 1))
        edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
        self._boundary = [fem.dirichletbc(np.float64(0), edge, space)]
        #: (nodes, 2): where the entries of a solution lie.
        self.nodes: Array = space.tabulate_dof_coordinates()[:, :2]

        constants = fem.functionspace(square, ("DG", 0))
        self._permeability = fem.Function(constants)
        self._column, self._row = (constants.tabulate_dof_coordinates()[:, :2] * cells).astype(int).T

        v, w = ufl.TrialFunction(space), ufl.TestFunction(space)
        with _form_cache() as cache:
            stiffness = self._permeability * ufl.inner(ufl.grad(v), ufl.grad(w)) * ufl.dx
            self._stiffness = fem.form(stiffness, jit_options=cache)
            load = fem.form(source(ufl.SpatialCoordinate(square)) * w * ufl.dx(degree=4), jit_options=cache)
        self._load = petsc.assemble_vector(load)
        petsc.set_bc(self._load, self._boundary)
        self._matrix = petsc.create_matrix(self._stiffness)
        self._solution = self._load.duplicate()

        self._solver = PETSc.KSP().create(MPI.COMM_SELF)
        self._solver.setOperators(self._matrix)
        self._solver.setType("preonly")
        self._solver.getPC().setType("cholesky")
        self._solver.getPC().setFactorOrdering("nd")

    def solve(self, log_permeability: Array) -> Array:
        """The nodal values of v, for a given on the cells and indexed [y, x]."""
        with np.errstate(over="raise"):
            self._permeability.x.array[:] = np.exp(log_permeability[self._row, self._column])
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._stiffness, bcs=self._boundary)
        self._matrix.assemble()
        self._solver.solve(self._load, self._solution)
        if self._solver.getConvergedReason() < 0:
            raise ArithmeticError("the Darcy matrix is not positive definite in floating point")
        return self._solution.array.copy()

    def sampler(self, points: Array) -> scipy.sparse.csr_array:
        """The matrix that takes nodal values to values at (n, 2) points: the bilinear hat functions there."""
        hats = (np.maximum(1 - np.abs(self.nodes - point) * self.cells, 0).prod(axis=1) for point in points)
        return scipy.sparse.vstack([scipy.sparse.csr_array(hat[None]) for hat in hats], format="csr")


@contextlib.contextmanager
def _form_cache() -> Iterator[dict[str, Path]]:
    """Give the compiler's options for a cache that no other process is using, and that holds nothing half made.

    FFCx claims a form by making its C file, and marks it done with a second file. Whoever finds only the first
    waits ten seconds and fails, even if the claimant died long ago. Each host has its own cache, since a lock
    may reach no further.
    """
    cache = Path(jit.get_options()["cache_dir"], f"deki-{socket.gethostname()}")
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "deki.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for claim in cache.glob("*.c"):
            if not claim.with_suffix(".c.cached").exists():
                claim.unlink()
        yield {"cache_dir": cache}
