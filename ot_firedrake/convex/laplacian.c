/* A multigrid cycle for -div(w grad u) = load with no flux through the edge, for laplacian.py.

   A grid has three axes, of which the first may have one cell. Its arrays have a margin of zeros, one layer or row
   long, at both ends. links[axis][n] joins cell n to the next along the axis, and is zero at the edge. */

typedef struct {
    ptrdiff_t shape[3];
    double *links[3], *inverse_diagonal, *load, *solution;
} Grid;

#define EACH_ROW(grid)                                   \
    for (ptrdiff_t k = 0; k < (grid)->shape[0]; k++)     \
        for (ptrdiff_t i = 0; i < (grid)->shape[1]; i++)

static inline ptrdiff_t cell(const Grid *grid, ptrdiff_t k, ptrdiff_t i, ptrdiff_t j)
{
    return (k * grid->shape[1] + i) * grid->shape[2] + j;
}

/* The value that would satisfy cell n's equation, times the diagonal. */
static inline double pull(const Grid *grid, ptrdiff_t n)
{
    const ptrdiff_t strides[3] = {cell(grid, 1, 0, 0), cell(grid, 0, 1, 0), 1};
    double sum = grid->load[n];
    for (int axis = grid->shape[0] > 1 ? 0 : 1; axis < 3; axis++) {
        const ptrdiff_t before = n - strides[axis], after = n + strides[axis];
        sum += grid->links[axis][n] * grid->solution[after] + grid->links[axis][before] * grid->solution[before];
    }
    return sum;
}

/* Gauss-Seidel on the cells of one colour of a chessboard. */
static void relax(const Grid *grid, int colour)
{
    EACH_ROW(grid) {
#pragma omp simd
        for (ptrdiff_t n = cell(grid, k, i, (k + i + colour) % 2); n < cell(grid, k, i + 1, 0); n += 2)
            grid->solution[n] = grid->inverse_diagonal[n] * pull(grid, n);
    }
}

/* Improve the solution on the first of some grids, each of which joins the cells of the one before in pairs.
   Constant interpolation is crude, so `visits` to each coarser grid are needed. */
void cycle(const Grid *grid, int count, int visits)
{
    if (count == 1) return; /* one cell, whose value is arbitrary */
    const Grid *coarse = grid + 1;
    const size_t bytes = cell(coarse, coarse->shape[0], 0, 0) * sizeof(double);
    relax(grid, 0);
    relax(grid, 1);
    memset(coarse->load, 0, bytes);
    memset(coarse->solution, 0, bytes);
    EACH_ROW(grid) /* the colour that was relaxed last has no residual */
        for (ptrdiff_t j = (k + i) % 2; j < grid->shape[2]; j += 2) {
            const ptrdiff_t n = cell(grid, k, i, j);
            coarse->load[cell(coarse, k / 2, i / 2, j / 2)] += pull(grid, n) - grid->solution[n] / grid->inverse_diagonal[n];
        }
    for (int visit = 0; visit < visits; visit++) cycle(coarse, count - 1, visits);
    EACH_ROW(grid)
        for (ptrdiff_t j = 0; j < grid->shape[2]; j++)
            grid->solution[cell(grid, k, i, j)] += coarse->solution[cell(coarse, k / 2, i / 2, j / 2)];
    relax(grid, 1);
    relax(grid, 0);
}

/* Given the links of the first grid, fill in those of the others, and every diagonal. */
void coarsen(const Grid *grid, int count)
{
    for (const Grid *coarse = grid + 1; count > 1; count--, grid++, coarse++) {
        const ptrdiff_t strides[3] = {cell(grid, 1, 0, 0), cell(grid, 0, 1, 0), 1};
        EACH_ROW(grid)
            for (ptrdiff_t j = 0; j < grid->shape[2]; j++) {
                const ptrdiff_t n = cell(grid, k, i, j), index[3] = {k, i, j};
                double diagonal = 0;
                for (int axis = grid->shape[0] > 1 ? 0 : 1; axis < 3; axis++) {
                    const double *links = grid->links[axis];
                    diagonal += links[n] + links[n - strides[axis]];
                    /* Coarse cells are twice as far apart, which halves the links between them. */
                    if (index[axis] % 2) coarse->links[axis][cell(coarse, k / 2, i / 2, j / 2)] += links[n] / 2;
                }
                grid->inverse_diagonal[n] = 1 / diagonal;
            }
    }
}
