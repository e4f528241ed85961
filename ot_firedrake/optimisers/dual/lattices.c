/* The multigrid of lattices.py, which declares the struct `Lattices` for one level. Its operator is

       (A x)[n] = reaction[n] x[n] + the sum, over the four pixels that are two away, of link (x[n] - x[there]).

   So along each axis the even pixels form one lattice, and the odd ones another. Coarsening keeps them apart: in each
   group of four, pixels 0 and 2 merge into one coarse pixel, and 1 and 3 into the next.

       fine     0 1 2 3   4 5 6 7   8 9
       coarse   0 1 0 1   2 3 2 3   4 5

   Up to three pixels that are left over at the end of a rank's rows or columns stay single. The count then keeps its
   parity, and every level has the same lattices. The levels follow each other in memory, from the finest. */

/* Two steps of Jacobi's method with Chebyshev's weights, which divide rough errors by 4.5. */
static const double WEIGHTS[2] = {0.562, 1.389};

/* Two limits on the interpolation, without which the cycle diverges on bright specks in a black image. A pixel's lean
   is at most MOST_PULL times the share that the link which pulls it has in the diagonal, and is never a half. */
#define MOST_PULL 1.3
#define MOST_LEAN 0.43

INLINE int is_paired(int index, int count) { return index < count / 4 * 4; }

/* The coarse pixel that a fine one belongs to, along an axis with `count` pixels. */
INLINE int merged(int index, int count)
{
    return is_paired(index, count) ? index / 4 * 2 + index % 2 : index - count / 4 * 2;
}

/* Where the pixel that it merges with is: 1 for ahead, -1 for behind, and 0 if it stays single. */
INLINE int partner(int index, int count)
{
    const int side = index & 2 ? -1 : 1;
    return is_paired(index, count) ? side : 0;
}

INLINE double least(double a, double b) { return a < b ? a : b; }

/* Run the statements for each pixel, in row i and column j, and at offset n in a padded field. */
#define EACH_PIXEL(strip, ...)                                  \
    for (ptrdiff_t i = 0; i < (strip)->rows; i++)               \
        SIMD for (ptrdiff_t j = 0; j < (strip)->columns; j++) { \
            const ptrdiff_t n = i * stride_of(strip) + j;       \
            __VA_ARGS__                                         \
        }

/* Sum a field over the pixels that merge. */
static void merge(const Strip *strip, const double *field, const Strip *coarse, double *sums)
{
    const ptrdiff_t groups = strip->columns / 4;
    for (ptrdiff_t i = 0; i < strip->rows; i++) {
        const double *row = field + i * stride_of(strip);
        double *sum = sums + merged(i, strip->rows) * stride_of(coarse);
        const int comes_first = partner(i, strip->rows) >= 0;
        if (comes_first) memset(sum, 0, coarse->columns * sizeof(double));
        SIMD for (ptrdiff_t group = 0; group < groups; group++) {
            sum[2 * group] += row[4 * group] + row[4 * group + 2];
            sum[2 * group + 1] += row[4 * group + 1] + row[4 * group + 3];
        }
        for (ptrdiff_t j = 4 * groups; j < strip->columns; j++) sum[j - 2 * groups] += row[j];
    }
}

/* Find the interpolation along one axis, and the coarse links along it.

   Think of the links as conductances. A coarse value sits in the middle of the link inside its pair. Between two coarse
   values lie three resistances in series: half of each inner link, and the outer link that joins the pairs. A pixel
   leans towards the next coarse value by its own share of that resistance. */
INLINE void coarsen_axis(const Lattices *level, const int axis)
{
    const Lattices fine = level[0];
    const Lattices coarse = level[1];
    const Strip *strip = &fine.strip;
    const ptrdiff_t next = axis ? 2 * stride_of(strip) : 2;
    const double *link = fine.links[axis];
    double *lean = fine.lean[axis];
#define PARTNER (axis ? partner(i, strip->rows) : partner(j, strip->columns))

    double *to_middle = fine.spare;   /* the resistance from a pixel to its coarse value */
    EACH_PIXEL(strip, {
        const double ahead = link[n];
        const double behind = link[n - next];
        const double half = 0.5 / (PARTNER > 0 ? ahead : behind);
        to_middle[n] = PARTNER ? half : 0;
    })
    exchange(strip, to_middle, 2);

    EACH_PIXEL(strip, {
        const double ahead = link[n];
        const double behind = link[n - next];
        const double after = to_middle[n + next];
        const double before = to_middle[n - next];
        const double outer = PARTNER > 0 ? behind : ahead;
        const double beyond = PARTNER > 0 ? before : after;
        const double share = outer * to_middle[n] / (1 + outer * (to_middle[n] + beyond));
        lean[n] = least(least(share, MOST_PULL * outer * fine.inverse[n]), MOST_LEAN);
    })
    exchange(strip, lean, 2);

    /* A coarse link is the flux that a unit difference sends through the outer links, once it is interpolated. */
    double *flux = fine.spare;
    EACH_PIXEL(strip, {
        const double ahead = link[n] * (1 - lean[n] - lean[n + next]);
        flux[n] = PARTNER > 0 ? 0 : ahead;
    })
    merge(strip, flux, &coarse.strip, coarse.links[axis]);
#undef PARTNER
}

/* Finish a level whose links and reaction are in place, and the levels `below` it. */
void prepare(const Lattices *level, int below)
{
    const Lattices grid = *level;
    const Strip *strip = &grid.strip;
    const ptrdiff_t down = 2 * stride_of(strip);
    const double *east = grid.links[0];
    const double *south = grid.links[1];
    for (int axis = 0; axis < 2; axis++) exchange(strip, grid.links[axis], 2);
    EACH_PIXEL(strip, grid.inverse[n] = 1 / (grid.reaction[n] + east[n] + east[n - 2] + south[n] + south[n - down]);)
    if (!below) return;
    coarsen_axis(level, 0);
    coarsen_axis(level, 1);
    merge(strip, grid.reaction, &level[1].strip, level[1].reaction);
    prepare(level + 1, below - 1);
}

/* The load minus A x, at one pixel. */
INLINE double residual(const Lattices *grid, const double *x, ptrdiff_t n)
{
    const ptrdiff_t down = 2 * stride_of(&grid->strip);
    const double *east = grid->links[0];
    const double *south = grid->links[1];
    const double along_row = east[n] * (x[n + 2] - x[n]) + east[n - 2] * (x[n - 2] - x[n]);
    const double along_column = south[n] * (x[n + down] - x[n]) + south[n - down] * (x[n - down] - x[n]);
    return grid->load[n] - grid->reaction[n] * x[n] + along_row + along_column;
}

static void jacobi(const Lattices *level, double *from, double weight, double *to)
{
    const Lattices grid = *level;
    exchange(&grid.strip, from, 2);
    EACH_PIXEL(&grid.strip, to[n] = from[n] + weight * grid.inverse[n] * residual(&grid, from, n);)
}

/* The first half of a V-cycle from zero, which leaves a load on the last level. */
void descend(const Lattices *level, int below)
{
    if (!below) return;
    const Lattices fine = level[0];
    const Lattices coarse = level[1];
    const Strip *strip = &fine.strip;
    EACH_PIXEL(strip, fine.spare[n] = WEIGHTS[0] * fine.inverse[n] * fine.load[n];)
    jacobi(level, fine.spare, WEIGHTS[1], fine.solution);
    exchange(strip, fine.solution, 2);
    EACH_PIXEL(strip, fine.spare[n] = residual(&fine, fine.solution, n);)
    merge(strip, fine.spare, &coarse.strip, coarse.load);
    descend(level + 1, below - 1);
}

/* Add the interpolated coarse solution to row i of the fine one. A pixel leans away from its partner. */
INLINE void interpolate_row(const Lattices *fine, const Lattices *coarse, ptrdiff_t i)
{
    const Strip *strip = &fine->strip;
    const ptrdiff_t groups = strip->columns / 4;
    const ptrdiff_t start = i * stride_of(strip);
    const double *own_row = coarse->solution + merged(i, strip->rows) * stride_of(&coarse->strip);
    const double *next_row = own_row - 2 * partner(i, strip->rows) * stride_of(&coarse->strip);
    const double *across = fine->lean[0] + start;
    const double *down = fine->lean[1] + start;
    double *x = fine->solution + start;
    SIMD for (ptrdiff_t group = 0; group < groups; group++)
        UNROLL for (int place = 0; place < 4; place++) {
            const ptrdiff_t j = 4 * group + place;
            const ptrdiff_t column = 2 * group + place % 2;
            const double own = own_row[column];
            const double beside = own_row[place < 2 ? column - 2 : column + 2];
            x[j] += own + across[j] * (beside - own) + down[j] * (next_row[column] - own);
        }
    for (ptrdiff_t j = 4 * groups; j < strip->columns; j++) {
        const ptrdiff_t column = j - 2 * groups;
        x[j] += own_row[column] + down[j] * (next_row[column] - own_row[column]);
    }
}

/* The second half, once the last level has its solution. */
void ascend(const Lattices *level, int below)
{
    if (!below) return;
    ascend(level + 1, below - 1);
    const Lattices fine = level[0];
    const Lattices coarse = level[1];
    exchange(&coarse.strip, coarse.solution, 2);
    for (ptrdiff_t i = 0; i < fine.strip.rows; i++) interpolate_row(&fine, &coarse, i);
    jacobi(level, fine.solution, WEIGHTS[1], fine.spare);
    jacobi(level, fine.spare, WEIGHTS[0], fine.solution);
}

/* The links of -D diag(weights) D, for centred differences D without their divisor, plus `floor`. */
void set_links(const Lattices *level, const double *weights, double floor)
{
    const Lattices grid = *level;
    double *east = grid.links[0];
    double *south = grid.links[1];
    double *padded = grid.spare;
    pad(&grid.strip, weights, 1, padded, 1);
    EACH_PIXEL(&grid.strip, {
        east[n] = floor + padded[n + 1];
        south[n] = floor + padded[n + stride_of(&grid.strip)];
    })
}
