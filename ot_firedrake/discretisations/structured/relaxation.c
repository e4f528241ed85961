/* Red-black relaxation for a five- or seven-point matrix, I + (nearly skew), in single precision. Each pixel is
   under-relaxed by the factor that is optimal for its own Courant number r, 2 / (1 + sqrt(1 + r^2)). The error then
   shrinks by about r^2 / 4 in a sweep when r is small, and by 1 - 2 / r when it is large, where ILU(0) diverges.

   A layer is what ranks share out: one row of an image, or the rows of one slice of a volume. The even and the odd
   columns of a row are kept apart, so that one colour is contiguous. Layers that have settled are passed over. */

#define MOST_SWEEPS 3000   /* about the cost of a factorisation */
#define DEEPEST 6          /* sweeps in one pass over memory */
#define SAFETY 1.2f        /* the optimum lies right beside divergence, so r^2 is overstated a little */

/* `Solver.rows` holds all FIELDS of each layer in turn, with one more layer above and one below. `half` is the room for
   half a row: a multiple of 16, with at least two values to spare. For each layer and colour, `pending` is how much it
   and its neighbours have changed since it was relaxed. The kernel's rows are the fields up to SOUTH, in this order. */
#if DIMENSION == 3
enum { LOAD, NORTH, FRONT, WEST, DIAGONAL, EAST, BACK, SOUTH, CORRECTION, FIELDS };
#else
enum { LOAD, NORTH, WEST, DIAGONAL, EAST, SOUTH, CORRECTION, FIELDS };
#endif

INLINE int rows_in_layer(const Solver *r) { return DIMENSION == 3 ? r->middles : 1; }
INLINE size_t layer_bytes(const Solver *r) { return 2 * sizeof(float) * rows_in_layer(r) * r->half; }

/* Half of row m of layer i. */
INLINE float *part(const Solver *r, int field, ptrdiff_t i, int m, int parity)
{
    const ptrdiff_t row = (FIELDS * i + field) * rows_in_layer(r) + m;
    return __builtin_assume_aligned((float *)r->rows + (2 * row + parity) * r->half, 64);
}

INLINE int whole_vectors(int count) { return (count + 15) & -16; }

/* Keep a row of the system, each equation multiplied by its relaxation factor over its diagonal. */
static void take_system(void *solver, ptrdiff_t row, real *rows, ptrdiff_t pitch)
{
    const Solver r = *(Solver *)solver;
    const int i = row / rows_in_layer(&r), m = row % rows_in_layer(&r);
    const int columns = r.strip.columns, pairs = whole_vectors((columns + 1) / 2);
    double square = 0;
    if (columns < 2 * pairs)
        for (int field = LOAD; field <= SOUTH; field++) memset(rows + field * pitch + columns, 0, (2 * pairs - columns) * sizeof(real));
    SIMD for (ptrdiff_t j = 0; j < pairs; j++)
        UNROLL for (int parity = 0; parity < 2; parity++) {
            const real *column = rows + 2 * j + parity;
            float values[SOUTH + 1];
            UNROLL for (int field = LOAD; field <= SOUTH; field++) values[field] = column[field * pitch];
            float sum = 0;
            UNROLL for (int field = NORTH; field <= SOUTH; field++) sum += field == DIAGONAL ? 0 : fabsf(values[field]);
            const float diagonal = values[DIAGONAL];
            const float factor = 2 / (diagonal + sqrtf(diagonal * diagonal + SAFETY * sum * sum + 1e-12f));
            UNROLL for (int field = LOAD; field <= SOUTH; field++) part(&r, field, i, m, parity)[j] = factor * values[field];
            square += column[0] * column[0];
        }
    memset(part(&r, CORRECTION, i, m, 0), 0, 2 * r.half * sizeof(float));
    ((Solver *)solver)->square += square;
}

/* Keeping the factors would cost as much memory traffic as working the matrix out again, so every round brings it. */
#define take_load take_system
static void factorise(const Solver *w) {}

/* Relax one colour of a row, for the load multiplied by `unit`, and return the squared change. */
INLINE float relax(const Strip *s, const Solver *r, int i, int m, int colour, float unit)
{
    const int parity = (s->first_row + i + m + colour) & 1, half = r->half;
    const int count = (s->columns + 1 - parity) / 2, seam = PERIODIC && s->columns % 2;
    float *restrict x = part(r, CORRECTION, i, m, parity), sum = 0;
    const float *above = part(r, CORRECTION, i - 1, m, parity), *below = part(r, CORRECTION, i + 1, m, parity);
    const float *beside = part(r, CORRECTION, i, m, !parity) + parity;
    const float *a[SOUTH + 1];
    UNROLL for (int field = LOAD; field <= SOUTH; field++) a[field] = part(r, field, i, m, parity);
#if DIMENSION == 3   /* an entry that points past an edge is zero unless that is periodic, so these may always wrap */
    const float *before = part(r, CORRECTION, i, (m ? m : r->middles) - 1, parity);
    const float *behind = part(r, CORRECTION, i, m + 1 < r->middles ? m + 1 : 0, parity);
#endif
    SIMD for (int j = 0; j < whole_vectors(count); j++) {
        float change = unit * a[LOAD][j] - a[DIAGONAL][j] * x[j] - a[NORTH][j] * above[j] - a[SOUTH][j] * below[j]
                       - a[WEST][j] * beside[j - 1] - a[EAST][j] * beside[j];
#if DIMENSION == 3
        change -= a[FRONT][j] * before[j] + a[BACK][j] * behind[j];
#endif
        x[j] += change;
        sum += change * change;
    }
    if (seam && !parity) {   /* the last pixel touches the first, of its own colour, and must see its new value */
        x[count - 1] -= a[EAST][count - 1] * (x[0] - x[half + count - 1]);
        x[half + count - 1] = x[0], x[half - 1] = x[count - 1];
    } else if (PERIODIC && !seam) {
        x[parity ? -1 : count] = x[parity ? count - 1 : 0];
    }
    return sum;
}

/* Relax a layer if it, or a neighbour, has changed by more than `settled` since it was last relaxed. */
INLINE float visit(const Strip *s, const Solver *r, int i, int colour, float unit, float settled)
{
    float *pending = (float *)r->pending + 2 * i;
    if (pending[colour] <= settled && i > 0 && i < s->rows - 1) return pending[colour] * pending[colour];
    float square = 0;
    for (int m = 0; m < rows_in_layer(r); m++) square += relax(s, r, i, m, colour, unit);
    const float change = sqrtf(square);
    pending[colour] = change;
    for (int layer = -1; layer <= 1; layer++) pending[2 * layer + !colour] += change;
    return square;
}

static void share_edges(const Strip *s, const Solver *r)
{
    float *above = part(r, CORRECTION, -1, 0, 0), *below = part(r, CORRECTION, s->rows, 0, 0);
    swap_rows(s, part(r, CORRECTION, 0, 0, 0), part(r, CORRECTION, s->rows - 1, 0, 0), above, below, layer_bytes(r));
}

/* Some sweeps, whose squared changes go into `sums`. Each colour follows the one before it at a distance of two layers,
   so memory is read once. It leaves out one more layer at each end, and those are done afterwards, with their ghosts. */
static void pass(const Strip *strip, const Solver *relaxation, int sweeps, float unit, float settled, double *sums)
{
    const Strip s = *strip;
    const Solver r = *relaxation;
    const int last = s.rows - 1, seam = PERIODIC && s.all_rows % 2;
    for (int front = 1; front < last + 2 * sweeps; front++)
        for (int turn = 0, i = front; turn < 2 * sweeps && i > turn; turn++, i -= 2)
            if (i < last - turn) sums[turn / 2] += visit(&s, &r, i, turn % 2, unit, settled);
    for (int turn = 0; turn < 2 * sweeps; turn++) {
        for (int i = 0; i <= last; i = i == turn && i < last - turn - 1 ? last - turn : i + 1) {
            if (seam && i == last) share_edges(&s, &r);
            sums[turn / 2] += visit(&s, &r, i, turn % 2, unit, settled);
        }
        share_edges(&s, &r);
    }
}

/* Relax the correction from zero until a sweep's squared change is below `goal`. `unit` is about one over the
   norm of the load. Returns the number of sweeps, or -1 on divergence. */
static int correct(const Solver *r, float unit, const double *goal)
{
    const Strip *s = &r->strip;
    const double tolerance = *goal;
    const float settled = sqrt(tolerance / (4 * s->all_rows));
    double smallest = INFINITY, before = 1;
    for (int side = 0; side < 2; side++) memset(part(r, CORRECTION, side ? s->rows : -1, 0, 0), 0, layer_bytes(r));
    for (int n = -2; n < 2 * s->rows + 2; n++) ((float *)r->pending)[n] = INFINITY;
    for (int total = 0, sweeps = 2; total < MOST_SWEEPS;) {
        double sums[DEEPEST] = {0};
        pass(s, r, sweeps, unit, settled, sums);
        sum_over_ranks(s, sums, sweeps);
        const double sum = sums[sweeps - 1], rate = sum / (sweeps > 1 ? sums[sweeps - 2] : before);
        total += sweeps;
        if (sum <= tolerance) return total;
        if (!(sum < 1e6 * smallest)) break;
        smallest = fmin(smallest, sum), before = sum;
        sweeps = rate < 1 ? fmin(DEEPEST, ceil(log(tolerance / sum) / log(rate))) : DEEPEST;
    }
    return -1;
}

/* Write a row of `base` plus `size` times the correction into `sum`, which may be `base`. */
INLINE void add_row(const Solver *r, ptrdiff_t row, const double *base, double size, double *sum)
{
    const Strip *s = &r->strip;
    const ptrdiff_t pairs = s->columns / 2;
    const int i = row / rows_in_layer(r), m = row % rows_in_layer(r);
    const float *even = part(r, CORRECTION, i, m, 0), *odd = part(r, CORRECTION, i, m, 1);
    SIMD for (ptrdiff_t j = 0; j < pairs; j++) {
        const double first = base[2 * j] + size * even[j], second = base[2 * j + 1] + size * odd[j];
        sum[2 * j] = first, sum[2 * j + 1] = second;
    }
    if (s->columns % 2) sum[2 * pairs] = base[2 * pairs] + size * even[pairs];
}
