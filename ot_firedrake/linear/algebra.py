"""PETSc matrices, sparse or dense, acting on NumPy arrays."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from ot_firedrake.model.level import Array


def work_vectors(matrix: PETSc.Mat, transpose: bool = False) -> tuple[PETSc.Vec, PETSc.Vec]:
    """An input and an output Vec for a product, made once and kept with the matrix."""
    vectors = matrix.getAttr("work_vectors")
    if vectors is None:
        vectors = matrix.createVecs()
        matrix.setAttr("work_vectors", vectors)
    return vectors[::-1] if transpose else vectors


def multiply(matrix: PETSc.Mat, values: Array, transpose: bool = False) -> Array:
    """The product of a matrix, or of its transpose, with this rank's values of a vector."""
    product = np.empty(matrix.getLocalSize()[transpose])
    multiply_into(product, matrix, values, transpose)
    return product


def multiply_into(result: Array, matrix: PETSc.Mat, values: Array, transpose: bool = False, add: bool = False) -> None:
    """Write or add that product into a contiguous array, with no copies."""
    source, product = work_vectors(matrix, transpose)
    source.placeArray(np.ascontiguousarray(values, float).ravel())
    product.placeArray(result)
    try:
        if add:
            (matrix.multTransposeAdd if transpose else matrix.multAdd)(source, product, product)
        else:
            (matrix.multTranspose if transpose else matrix.mult)(source, product)
    finally:
        source.resetArray()
        product.resetArray()


def diagonal(matrix: PETSc.Mat) -> Array:
    """This rank's diagonal entries."""
    vector = work_vectors(matrix)[1]
    matrix.getDiagonal(vector)
    return vector.array_r.copy()


def is_dense(matrix: PETSc.Mat) -> bool:
    return "dense" in matrix.getType()


def is_diagonal(matrix: PETSc.Mat) -> bool:
    """Whether the entries off the diagonal are zero, up to rounding."""
    if is_dense(matrix):
        entries = matrix.getDenseArray(readonly=True)
        return np.count_nonzero(entries) == np.count_nonzero(entries.diagonal())
    probe = np.random.default_rng(matrix.comm.rank).random(matrix.getLocalSize()[1])  # in no null space
    expected = diagonal(matrix) * probe
    error, size = (
        matrix.comm.tompi4py().allreduce(part @ part) for part in (multiply(matrix, probe) - expected, expected)
    )
    return bool(error <= 1e-28 * size)


def local_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """This rank's rows, with global column indices and without stored zeros."""
    if is_dense(matrix):
        return scipy.sparse.csr_array(matrix.getDenseArray(readonly=True))
    starts, columns, values = matrix.getValuesCSR()
    rows = scipy.sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))
    rows.eliminate_zeros()
    return rows


def from_local_rows(rows: scipy.sparse.csr_array, local_columns: int, comm: PETSc.Comm) -> PETSc.Mat:
    """The inverse of `local_rows`."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (local_columns, rows.shape[1])), csr=csr, comm=comm)


def sparse(matrix: PETSc.Mat) -> PETSc.Mat:
    """A sparse copy without stored zeros or rounding noise, which would add fill to products and factors."""
    rows = local_rows(matrix)
    rows.data[abs(rows.data) < 1e-14 * abs(rows.data).max(initial=0)] = 0
    rows.eliminate_zeros()
    return from_local_rows(rows, matrix.getLocalSize()[1], matrix.comm)


def dense(values: Array) -> PETSc.Mat:
    """A dense matrix on one rank."""
    matrix = PETSc.Mat().createDense(values.shape, comm=PETSc.COMM_SELF)
    matrix.setUp()
    matrix.getDenseArray()[:] = values
    matrix.assemble()
    return matrix


def whole(matrix: PETSc.Mat) -> Array:
    """All entries as a dense array, on every rank."""
    if is_dense(matrix):
        return matrix.getDenseArray(readonly=True).copy()
    return np.vstack([rows.toarray() for rows in matrix.comm.tompi4py().allgather(local_rows(matrix))])


def diagonal_matrix(values: Array, comm: PETSc.Comm) -> PETSc.Mat:
    """The sparse matrix with these entries on this rank's part of the diagonal."""
    matrix = PETSc.Mat().createAIJ(((len(values), None),) * 2, nnz=(1, 0), comm=comm)
    vector = matrix.createVecLeft()
    vector.setArray(values)
    matrix.setDiagonal(vector)
    return matrix


def scaled(matrix: PETSc.Mat, left: Array | None = None, right: Array | None = None) -> PETSc.Mat:
    """``diag(left) @ matrix @ diag(right)``, as a new matrix."""
    result = matrix.copy() if is_dense(matrix) else sparse(matrix)
    columns, rows = work_vectors(result)
    rows.setArray(1.0 if left is None else left)
    columns.setArray(1.0 if right is None else right)
    result.diagonalScale(rows, columns)
    return result


def combination(*terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """A linear combination, as a new matrix, which is dense if any term is."""
    if any(is_dense(matrix) for _, matrix in terms):
        return dense(np.sum([factor * whole(matrix) for factor, matrix in terms], axis=0))
    result = terms[0][1].copy()
    result.scale(terms[0][0])
    for factor, matrix in terms[1:]:
        result.axpy(factor, matrix, structure=PETSc.Mat.Structure.DIFFERENT)
    return result


def plus_diagonal(matrix: PETSc.Mat, values: Array) -> PETSc.Mat:
    """``matrix + diag(values)``, as a new matrix."""
    return combination((1, matrix), (1, diagonal_matrix(values, matrix.comm)))


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """The transpose, as a new matrix."""
    return matrix.transpose(PETSc.Mat())


def gram(matrix: PETSc.Mat) -> PETSc.Mat:
    """``matrix @ matrix.T``, as a new matrix."""
    return matrix.matMult(transposed(matrix))


def dense_spread(control: PETSc.Mat, regulariser: PETSc.Mat) -> Array:
    """``control @ inv(regulariser) @ control.T`` as a dense array, on one rank."""
    entries = whole(control)
    factors = scipy.sparse.linalg.splu(local_rows(regulariser).tocsc(), "MMD_AT_PLUS_A")
    return entries @ factors.solve(entries.T)


def row_squares(matrix: PETSc.Mat, weights: Array | None = None) -> Array:
    """The diagonal of ``matrix @ diag(weights) @ matrix.T``. The weights default to 1."""
    weights = np.ones(matrix.getLocalSize()[1]) if weights is None else weights
    if is_dense(matrix):
        return matrix.getDenseArray(readonly=True) ** 2 @ weights
    if matrix.comm.size > 1:
        weights = np.concatenate(matrix.comm.tompi4py().allgather(weights))
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values**2, columns, starts), shape=(len(starts) - 1, len(weights))) @ weights


def stacked(blocks: Sequence[Sequence[PETSc.Mat | None]], comm: PETSc.Comm) -> PETSc.Mat:
    """One sparse matrix from blocks. Each rank's rows are its rows of each block row in turn."""
    entries = [[None if block is None else sparse(block) for block in row] for row in blocks]
    return PETSc.Mat().createNest(entries, comm=comm).convert("aij", PETSc.Mat())


def has_options(prefix: str) -> bool:
    """Whether PETSc's database holds any option with a prefix."""
    return any(key.startswith(prefix) for key in PETSc.Options().getAll())
