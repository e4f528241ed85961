/* One level of the multigrid in lattices.py. All fields are padded by two, and the operator is

       (A x)[n] = reaction[n] x[n] + the sum, over the four pixels that are two away, of link (x[n] - x[there]).

   Along each axis a rank's pixels j and j + 2 merge, in groups of four. Up to three that are left over stay single, so
   the count keeps its parity, and every level has the same four interleaved lattices. */

typedef struct {
    Strip strip;
    double *links[2], *reaction;   /* to the east and to the south */
    double *inverse, *lean[2];     /* of the diagonal; the weight of the next coarse pixel in the interpolation */
    double *load, *solution, *spare;
} Lattices;

/* Two steps of Jacobi's method with Chebyshev's weights, which divide rough errors by 4.5. */
static const double WEIGHTS[2] = {0.562, 1.389};

/* A pixel leans at most this multiple of its outer link's share of the diagonal, and never half way. Without both
   limits, the cycle diverges on bright specks in a black image. */
#define MOST_PULL 1.3
#define MOST_LEAN 0.43

INLINE int merged(int index, int count) { return index < (count & -4) ? index / 4 * 2 + index % 2 : index - count / 4 * 2; }

/* Where a pixel's partner is: 1 for ahead, -1 for behind, and 0 if it has none. */
INLINE int partner(int index, int count) { return (index < (count & -4)) * (1 - (index & 2)); }

#define EACH_PIXEL(s, ...)                                 \
    for (ptrdiff_t i = 0; i < (s)->rows; i++)              \
        SIMD for (ptrdiff_t j = 0; j < (s)->columns; j++) { \
            const ptrdiff_t n = i * stride_of(s) + j;      \
            __VA_ARGS__                                    \
        }

/* Sum a field over the pixels that merge. */
static void merge(const Strip *s, const double *field, const Strip *coarse, double *sums)
{
    const ptrdiff_t groups = s->columns / 4;
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        const double *row = field + i * stride_of(s);
        double *sum = sums + merged(i, s->rows) * stride_of(coarse);
        if (partner(i, s->rows) >= 0) memset(sum, 0, coarse->columns * sizeof(double));
        SIMD for (ptrdiff_t k = 0; k < groups; k++)
            sum[2 * k] += row[4 * k] + row[4 * k + 2], sum[2 * k + 1] += row[4 * k + 1] + row[4 * k + 3];
        for (ptrdiff_t j = 4 * groups; j < s->columns; j++) sum[j - 2 * groups] += row[j];
    }
}

/* How far each pixel leans towards the next coarse pixel along an axis, and the coarse links along it. Resistances in
   series decide, but a pixel that is held more strongly from elsewhere leans less. A coarse link is the flux that the
   interpolation then sends through the fine ones. */
INLINE void coarsen_axis(const Lattices *level, const int axis)
{
    const Lattices g = *level, coarse = level[1];
    const Strip *s = &g.strip;
    const ptrdiff_t next = axis ? 2 * stride_of(s) : 2;
    const double *link = g.links[axis];
    double *inner = g.spare, *lean = g.lean[axis];   /* `inner` is the resistance to the middle of a pixel's pair */
#define SIDE (axis ? partner(i, s->rows) : partner(j, s->columns))
    EACH_PIXEL(s, {
        const double ahead = link[n], behind = link[n - next];
        inner[n] = 0.5 * SIDE * SIDE / (SIDE > 0 ? ahead : behind);
    })
    exchange(s, inner, 2);
    EACH_PIXEL(s, {
        const double ahead = link[n], behind = link[n - next], after = inner[n + next], before = inner[n - next];
        const double outer = SIDE > 0 ? behind : ahead, series = inner[n] / (1 + outer * (inner[n] + (SIDE > 0 ? before : after)));
        const double most = MOST_PULL * g.inverse[n];
        const double chosen = outer * (series < most ? series : most);
        lean[n] = chosen < MOST_LEAN ? chosen : MOST_LEAN;
    })
    exchange(s, lean, 2);
    EACH_PIXEL(s, g.spare[n] = (SIDE <= 0) * link[n] * (1 - lean[n] - lean[n + next]);)
#undef SIDE
    merge(s, g.spare, &coarse.strip, coarse.links[axis]);
}

/* Finish a level whose links and reaction are in place, and do the same for the `below` levels after it in memory. */
void prepare_lattices(const Lattices *level, int below)
{
    const Lattices g = *level;
    const Strip *s = &g.strip;
    const ptrdiff_t down = 2 * stride_of(s);
    for (int axis = 0; axis < 2; axis++) exchange(s, g.links[axis], 2);
    EACH_PIXEL(s, g.inverse[n] = 1 / (g.reaction[n] + g.links[0][n] + g.links[0][n - 2] + g.links[1][n] + g.links[1][n - down]);)
    if (!below) return;
    coarsen_axis(level, 0);
    coarsen_axis(level, 1);
    merge(s, g.reaction, &level[1].strip, level[1].reaction);
    prepare_lattices(level + 1, below - 1);
}

INLINE double remainder_at(const Lattices *g, const double *x, ptrdiff_t n)
{
    const ptrdiff_t down = 2 * stride_of(&g->strip);
    return g->load[n] - g->reaction[n] * x[n] + g->links[0][n] * (x[n + 2] - x[n]) + g->links[0][n - 2] * (x[n - 2] - x[n])
           + g->links[1][n] * (x[n + down] - x[n]) + g->links[1][n - down] * (x[n - down] - x[n]);
}

static void jacobi(const Lattices *level, double *from, double weight, double *to)
{
    const Lattices g = *level;
    exchange(&g.strip, from, 2);
    EACH_PIXEL(&g.strip, to[n] = from[n] + weight * g.inverse[n] * remainder_at(&g, from, n);)
}

/* The first half of a V-cycle from zero, which leaves a load on the last level. */
void descend(const Lattices *level, int below)
{
    if (!below) return;
    const Lattices g = *level, coarse = level[1];
    const Strip *s = &g.strip;
    EACH_PIXEL(s, g.spare[n] = WEIGHTS[0] * g.inverse[n] * g.load[n];)
    jacobi(level, g.spare, WEIGHTS[1], g.solution);
    exchange(s, g.solution, 2);
    EACH_PIXEL(s, g.spare[n] = remainder_at(&g, g.solution, n);)
    merge(s, g.spare, &coarse.strip, coarse.load);
    descend(level + 1, below - 1);
}

/* The second half, once the last level has its solution. */
void ascend(const Lattices *level, int below)
{
    if (!below) return;
    ascend(level + 1, below - 1);
    const Lattices g = *level, coarse = level[1];
    const Strip *s = &g.strip;
    const ptrdiff_t groups = s->columns / 4, coarse_stride = stride_of(&coarse.strip);
    exchange(&coarse.strip, coarse.solution, 2);
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        const double *own = coarse.solution + merged(i, s->rows) * coarse_stride;
        const double *next = own - 2 * partner(i, s->rows) * coarse_stride;
        const double *across = g.lean[0] + i * stride_of(s), *down = g.lean[1] + i * stride_of(s);
        double *x = g.solution + i * stride_of(s);
        SIMD for (ptrdiff_t k = 0; k < groups; k++)
            UNROLL for (int offset = 0; offset < 4; offset++) {
                const ptrdiff_t j = 4 * k + offset, whole = 2 * k + offset % 2;
                x[j] += own[whole] + across[j] * (own[whole + (offset < 2 ? -2 : 2)] - own[whole]) + down[j] * (next[whole] - own[whole]);
            }
        for (ptrdiff_t j = 4 * groups, whole = 2 * groups; j < s->columns; j++, whole++)
            x[j] += own[whole] + down[j] * (next[whole] - own[whole]);
    }
    jacobi(level, g.solution, WEIGHTS[1], g.spare);
    jacobi(level, g.spare, WEIGHTS[0], g.solution);
}

/* The links of -D diag(weights) D, for centred differences D without their divisor, plus `floor`. */
void set_links(const Lattices *level, const double *weights, double floor)
{
    const Lattices g = *level;
    pad(&g.strip, weights, 1, g.spare, 1);
    EACH_PIXEL(&g.strip, g.links[0][n] = floor + g.spare[n + 1]; g.links[1][n] = floor + g.spare[n + stride_of(&g.strip)];)
}
