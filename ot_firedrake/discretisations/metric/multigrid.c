/* The V-cycle of multigrid.py. The grids follow one another in memory, from fine to coarse. */

/* Where the row at y and z lies in the next grid. That may be whole where this one is shared. */
INLINE long coarse_row(const Grid *g, const Grid *next, long y, long z)
{
    long at[3] = {0, y, z};
    at[SHARED] += g->first;
    EACH(axis, 3) at[axis] >>= g->merged[axis];
    at[SHARED] -= next->first;
    return at[1] * next->step[1] + at[2] * next->step[2];
}

/* Add a row to the row that it merges into, with weights for the first and the second pixel of each pair. */
INLINE void merge_row(const Grid *g, const float *values, float first, float second, float *sums)
{
    const long width = g->count[0];
    if (!g->merged[0]) {
        SIMD for (long x = 0; x < width; x++) sums[x] += second * values[x];
        return;
    }
    SIMD for (long x = 0; x < width / 2; x++) sums[x] += first * values[2 * x] + second * values[2 * x + 1];
    if (width % 2) sums[width / 2] += second * values[width - 1];
}

static void clear(const Grid *g, float *values) { memset(values, 0, g->count[SHARED] * g->step[SHARED] * sizeof(float)); }

/* Where the next grid is the first that every rank holds whole, add up the ranks' parts of one of its fields. */
static void collect(const Grid *g, const Grid *next, float *values)
{
    if (g->count[SHARED] < g->whole && next->count[SHARED] == next->whole)
        MPI_Allreduce(MPI_IN_PLACE, values, next->whole * next->step[SHARED], MPI_FLOAT, MPI_SUM, MPI_Comm_f2c(g->comm));
}

/* A coarse link is the sum of the fine ones that leave the merged pixel. It is halved if the pixels merge along it,
   because a piecewise constant transfer doubles the energy of a smooth field. */
static void coarsen_links(const Grid *g, int index)
{
    const Grid *next = g + 1;
    const int axis = (index - LINK) % DIM;
    const long length = axis == SHARED ? g->whole : g->count[axis];
    const float weight = g->merged[axis] ? 0.5f : 1;
    if (length <= 1 + g->merged[axis]) return;   /* a link from a pixel to itself, across a seam, carries nothing */
    EACH_ROW(*g, {
        const long at = (axis == 1 ? y : z) + (axis == SHARED ? g->first : 0);
        const int within_pair = axis && g->merged[axis] && at % 2 == 0 && at < length - 1;
        if (!within_pair)
            merge_row(g, field(g, index) + row, axis ? weight : 0, weight, field(next, index) + coarse_row(g, next, y, z));
    })
}

static void coarsen(const Grid *g)
{
    const Grid *next = g + 1;
    for (int index = LINK; index < LOAD; index++) {
        float *sums = field(next, index);
        clear(next, sums);
        if (index < BLOCK) {
            coarsen_links(g, index);
        } else {
            EACH_ROW(*g, merge_row(g, field(g, index) + row, 1, 1, sums + coarse_row(g, next, y, z));)
        }
        collect(g, next, sums);
    }
}

/* Rounding may leave a reaction of rank one slightly indefinite. This much more on the diagonal makes up for that. */
#define MARGIN 1.00001

INLINE void invert_block(const Grid *g, long n)
{
    double a[6];   /* in double, as a determinant can leave the range of a float */
    EACH(k, PAIRS) a[k] = field(g, BLOCK + k)[n];
    EACH(c, DIM) {
        a[c] *= MARGIN;
        EACH(axis, DIM) a[c] += links(g, axis, c)[n] + links(g, axis, c)[n - g->step[axis]];
    }
#if DIM == 2
    const double cofactors[] = {a[1], a[0], -a[2]};
    const double determinant = a[0] * a[1] - a[2] * a[2];
#else
    const double cofactors[] = {a[1] * a[2] - a[5] * a[5], a[0] * a[2] - a[4] * a[4], a[0] * a[1] - a[3] * a[3],
                                a[4] * a[5] - a[3] * a[2], a[3] * a[5] - a[4] * a[1], a[3] * a[4] - a[0] * a[5]};
    const double determinant = a[0] * cofactors[0] + a[3] * cofactors[3] + a[4] * cofactors[4];
#endif
    const double scale = 1 / determinant;
    EACH(k, PAIRS) field(g, BLOCK + k)[n] = scale * cofactors[k];
}

/* Finish a grid whose links and reaction are in place, and make the `below` grids after it. */
void prepare(const Grid *grid, int below)
{
    const Grid g = *grid;
    if (below) coarsen(grid);
    for (int index = LINK; index < BLOCK; index++) exchange(grid, field(grid, index));
    EACH_ROW(g, _Pragma("GCC ivdep") for (long n = row; n < row + g.count[0]; n++) invert_block(&g, n);)
    if (below) prepare(grid + 1, below - 1);
}

/* What a pixel's neighbours add to the load of one component. */
INLINE float from_neighbours(const Grid *g, int c, long n)
{
    const float *x = field(g, SOLUTION + c);
    float sum = 0;
    EACH(axis, DIM) {
        const long step = axis ? g->step[axis] : 1;
        sum += links(g, axis, c)[n] * x[n + step] + links(g, axis, c)[n - step] * x[n - step];
    }
    return sum;
}

/* Solve each pixel of one colour for its own vector. With `from_zero`, the solution so far counts as zero. */
INLINE void smooth(const Grid *grid, int colour, const int from_zero)
{
    const Grid g = *grid;
    const int width = g.count[0];
    float line[DIM][width];   /* writing in place would stall the loads of the next pixels */
    EACH_ROW(g, {
        const int parity = (g.first + y + z + colour) & 1;
        _Pragma("GCC ivdep") for (int x = 0; x < width; x++) {
            const long n = row + x;
            const float active = (x ^ parity) & 1;
            float load[DIM];
            EACH(c, DIM) load[c] = active * (field(&g, LOAD + c)[n] + (from_zero ? 0 : from_neighbours(&g, c, n)));
            EACH(c, DIM) {
                float value = from_zero ? 0 : (1 - active) * field(&g, SOLUTION + c)[n];
                EACH(d, DIM) value += field(&g, BLOCK + pair(c, d))[n] * load[d];
                line[c][x] = value;
            }
        }
        EACH(c, DIM) memcpy(field(&g, SOLUTION + c) + row, line[c], width * sizeof(float));
    })
    EACH(c, DIM) exchange(grid, field(grid, SOLUTION + c));
}

static void smooth_colour(const Grid *grid, int colour) { smooth(grid, colour, 0); }

/* Across a periodic seam of odd length, neighbours have the same colour and were solved for at once. That leaves a
   residual on the second colour too, without which the cycle would not be symmetric. */
INLINE void add_seam_residual(const Grid *g, int c, long row, long y, long z, float *line)
{
    const float *values = field(g, SOLUTION + c);
    const long width = g->count[0], parity = (g->first + y + z) & 1;
    EACH(axis, DIM) {
        const long length = axis == SHARED ? g->whole : g->count[axis], step = g->step[axis];
        const long at = (axis == 1 ? y : z) + (axis == SHARED ? g->first : 0);
        if (length % 2 == 0 || (axis && at > 0 && at < length - 1)) continue;
        for (long x = parity; x < width; x += 2) {
            const long n = row + x, index = axis ? at : x;
            if (index == 0) line[x] += links(g, axis, c)[n - step] * values[n - step];
            if (index == length - 1) line[x] += links(g, axis, c)[n] * values[n + step];
        }
    }
}

/* After one sweep from zero, only the first colour has a residual: what its neighbours have gained since. */
INLINE void restrict_residual(const Grid *grid, const int c)
{
    const Grid g = *grid, *next = grid + 1;
    const int width = g.count[0];
    float line[width], *load = field(next, LOAD + c);
    clear(next, load);
    EACH_ROW(g, {
        const int parity = (g.first + y + z) & 1;
        SIMD for (int x = 0; x < width; x++) line[x] = ((x ^ parity) & 1) * from_neighbours(&g, c, row + x);
        if (g.periodic) add_seam_residual(&g, c, row, y, z, line);
        merge_row(&g, line, 1, 1, load + coarse_row(&g, next, y, z));
    })
    collect(grid, next, load);
}

static void add_correction(const Grid *grid, int c)
{
    const Grid g = *grid, *next = grid + 1;
    const long width = g.count[0];
    EACH_ROW(g, {
        const float *change = field(next, SOLUTION + c) + coarse_row(&g, next, y, z);
        float *values = field(&g, SOLUTION + c) + row;
        if (g.merged[0]) {
            SIMD for (long x = 0; x < width / 2; x++) {
                values[2 * x] += change[x];
                values[2 * x + 1] += change[x];
            }
            if (width % 2) values[width - 1] += change[width / 2];
        } else {
            SIMD for (long x = 0; x < width; x++) values[x] += change[x];
        }
    })
    exchange(grid, field(grid, SOLUTION + c));
}

static void cycle(const Grid *grid, int below)
{
    smooth(grid, 0, 1);
    smooth_colour(grid, 1);
    if (below) {
        EACH(c, DIM) restrict_residual(grid, c);
        cycle(grid + 1, below - 1);
        for (int c = 0; c < DIM; c++) add_correction(grid, c);
    }
    smooth_colour(grid, 1);
    smooth_colour(grid, 0);
}

/* Replace the components of a load, which have no ghosts, by `factor` times one cycle's answer. */
void precondition(const Grid *grid, int below, float *values, double factor)
{
    const Grid g = *grid;
    for (int c = 0; c < DIM; c++)
        EACH_ROW(g, memcpy(field(&g, LOAD + c) + row, values + c * pixels(&g) + plain, g.count[0] * sizeof(float));)
    cycle(grid, below);
    for (int c = 0; c < DIM; c++)
        EACH_ROW(g, {
            const float *answer = field(&g, SOLUTION + c) + row;
            float *target = values + c * pixels(&g) + plain;
            SIMD for (long x = 0; x < g.count[0]; x++) target[x] = (float)factor * answer[x];
        })
}
