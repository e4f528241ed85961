/* Iterative refinement with ILU(0) for a nine-point step. ILU(0) is exact for the Q1 mass matrix, so the error shrinks
   by about the squared Courant number in each iteration. The factors are in single precision, and reach `overlap`
   pixels past a periodic seam or a rank's edge, so that neither slows convergence. */

#define MOST_ITERATIONS 80
#define NEGLIGIBLE 1e-3f   /* a sum of squared errors along a row, in the factors or their application */
#define ROUNDED 1e-9       /* a squared reduction below which a stall is put down to single precision */

/* The entries of a row of the matrix, and of the factors. All fields are padded. The kernel's rows are the load, and
   then the matrix. `Solver.lines` are four rows of the cover, with four zeros on either side. */
enum { NW, N, NE, W, CENTRE, E, SW, S, SE };

INLINE ptrdiff_t neighbour(int o, ptrdiff_t stride) { return (o / 3 - 1) * stride + o % 3 - 1; }

/* The rows that the factors cover: this rank's, and the overlap wherever the image goes on. */
INLINE int first_covered(const Solver *w) { return PERIODIC || w->strip.first_row ? -w->overlap : 0; }
INLINE int end_covered(const Solver *w)
{
    const Strip *s = &w->strip;
    return s->rows + (PERIODIC || s->first_row + s->rows < s->all_rows ? w->overlap : 0);
}

static void take_load(void *solver, ptrdiff_t i, real *rows, ptrdiff_t pitch)
{
    Solver *w = solver;
    float *load = (float *)w->load + i * stride_of(&w->strip);
    const ptrdiff_t columns = w->strip.columns;
    double square = 0;
    SIMD for (ptrdiff_t j = 0; j < columns; j++) {
        load[j] = rows[j];
        square += (double)rows[j] * rows[j];
    }
    w->square += square;
}

static void take_system(void *solver, ptrdiff_t i, real *rows, ptrdiff_t pitch)
{
    const Solver w = *(Solver *)solver;
    const ptrdiff_t start = i * stride_of(&w.strip);
    take_load(solver, i, rows, pitch);
    SIMD for (ptrdiff_t j = 0; j < w.strip.columns; j++)
        UNROLL for (int o = 0; o < 9; o++) ((float *)w.matrix[o])[start + j] = rows[(1 + o) * pitch + j];
}

/* One row of the factors: unit lower, then the reciprocal of the pivot, then upper. They are zero beyond the cover. */
static void prepare_row(const Solver *step, int i)
{
    const Solver w = *step;
    const ptrdiff_t stride = stride_of(&w.strip), margin = PERIODIC ? w.overlap : 0;
    const ptrdiff_t start = i * stride - margin, stop = i * stride + w.strip.columns + margin;
    float *a[9], *f[9];
    UNROLL for (int o = 0; o < 9; o++) a[o] = w.matrix[o], f[o] = w.factors[o];
    SIMD for (ptrdiff_t n = start; n < stop; n++) {   /* all that depends only on the row above */
        const ptrdiff_t north = n - stride, west = north - 1, east = north + 1;
        const float nw = a[NW][n] * f[CENTRE][west];
        const float up = (a[N][n] - nw * f[E][west]) * f[CENTRE][north];
        const float ne = (a[NE][n] - up * f[E][north]) * f[CENTRE][east];
        f[NW][n] = nw, f[N][n] = up, f[NE][n] = ne;
        f[W][n] = a[W][n] - nw * f[S][west] - up * f[SW][north];
        f[CENTRE][n] = a[CENTRE][n] - nw * f[SE][west] - up * f[S][north] - ne * f[SW][east];
        f[E][n] = a[E][n] - up * f[SE][north] - ne * f[S][east];
        f[SE][n] = a[SE][n];
    }
    /* A pivot depends on the one to its west, but weakly, so a few passes along the row replace that slow recurrence. */
    float *from = w.correction, *to = f[SW];
    SIMD for (ptrdiff_t n = start; n < stop; n++) from[n] = 1 / f[CENTRE][n];
    float change = INFINITY;
    for (int pass = 0; pass < 40 && change > NEGLIGIBLE; pass++) {
        change = 0;
        SIMD for (ptrdiff_t n = start; n < stop; n++) {
            to[n] = 1 / (f[CENTRE][n] - f[W][n] * f[E][n - 1] * from[n - 1]);
            change += (to[n] - from[n]) * (to[n] - from[n]);
        }
        float *const done = to;
        to = from, from = done;
    }
    memcpy(f[CENTRE] + start, from + start, (stop - start) * sizeof(float));
    SIMD for (ptrdiff_t n = start; n < stop; n++) {
        f[W][n] *= f[CENTRE][n - 1];
        f[S][n] = a[S][n] - f[W][n] * f[SE][n - 1];
    }
    SIMD for (ptrdiff_t n = start; n < stop; n++) f[SW][n] = a[SW][n] - f[W][n] * f[S][n - 1];
}

static void factorise(const Solver *w)
{
    for (int o = 0; o < 9; o++) exchange(&w->strip, (float *)w->matrix[o], w->overlap);
    for (int i = first_covered(w); i < end_covered(w); i++) prepare_row(w, i);
}

/* Solve z[n] = x[n] - weight[n] z[n - direction] along a row, where x and the weights are in the first two lines.
   Three passes, which each double the reach, sum eight terms without a chain of dependent operations. At rest the weights
   are near 1/4, so the other terms matter only where the Courant number is large. */
INLINE void recur(float *const *lines, ptrdiff_t count, const int direction, float *z)
{
    float *x = lines[0], *weight = lines[1], *two = lines[2], *product = lines[3];
    SIMD for (ptrdiff_t n = 0; n < count; n++)
        two[n] = x[n] - weight[n] * x[n - direction], product[n] = weight[n] * weight[n - direction];
    SIMD for (ptrdiff_t n = 0; n < count; n++)
        x[n] = two[n] + product[n] * two[n - 2 * direction], weight[n] = product[n] * product[n - 2 * direction];
    float rest = 0;
    SIMD for (ptrdiff_t n = 0; n < count; n++) {
        z[n] = x[n] + weight[n] * x[n - 4 * direction], product[n] = weight[n] * weight[n - 4 * direction];
        rest += product[n] * product[n];
    }
    if (rest > NEGLIGIBLE)
        for (ptrdiff_t k = 8, n = direction > 0 ? 8 : count - 9; k < count; k++, n += direction) z[n] += product[n] * z[n - 8 * direction];
}

/* Solve with the lower factor for what the solution leaves over, and return the square of that. The `first` iteration
   starts from zero, so it needs no product. */
INLINE double descend(const Solver *step, float unit, const int first)
{
    const Solver w = *step;
    const Strip *s = &w.strip;
    const ptrdiff_t stride = stride_of(s), margin = PERIODIC ? w.overlap : 0, count = s->columns + 2 * margin;
    float *a[9], *f[9], *z = w.correction, *const lines[4] = {w.lines[0], w.lines[1], w.lines[2], w.lines[3]};
    const float *load = w.load, *solution = w.solution;
    UNROLL for (int o = 0; o < 9; o++) a[o] = w.matrix[o], f[o] = w.factors[o];
    double sum = 0;
    for (int i = first_covered(&w); i < end_covered(&w); i++) {
        const ptrdiff_t start = i * stride - margin;
        float row_sum = 0;
        SIMD for (ptrdiff_t n = start; n < start + count; n++) {
            float residual = unit * load[n];
            if (!first) UNROLL for (int o = 0; o < 9; o++) residual -= a[o][n] * solution[n + neighbour(o, stride)];
            row_sum += residual * residual;
            lines[0][n - start] = residual - f[NW][n] * z[n - stride - 1] - f[N][n] * z[n - stride] - f[NE][n] * z[n - stride + 1];
            lines[1][n - start] = f[W][n];
        }
        recur(lines, count, 1, z + start);
        if (0 <= i && i < s->rows) sum += row_sum;
    }
    return sum;
}

/* Solve with the upper factor, and add the answer to the solution. */
static void ascend(const Solver *step, int first)
{
    const Solver w = *step;
    const ptrdiff_t stride = stride_of(&w.strip), margin = PERIODIC ? w.overlap : 0, count = w.strip.columns + 2 * margin;
    float *f[9], *z = w.correction, *solution = w.solution, *const lines[4] = {w.lines[0], w.lines[1], w.lines[2], w.lines[3]};
    UNROLL for (int o = 0; o < 9; o++) f[o] = w.factors[o];
    for (int i = end_covered(&w) - 1; i >= first_covered(&w); i--) {
        const ptrdiff_t start = i * stride - margin, stop = start + count;
        SIMD for (ptrdiff_t n = start; n < stop; n++) {
            lines[0][n - start] = (z[n] - f[SW][n] * z[n + stride - 1] - f[S][n] * z[n + stride] - f[SE][n] * z[n + stride + 1]) * f[CENTRE][n];
            lines[1][n - start] = f[E][n] * f[CENTRE][n];
        }
        recur(lines, count, -1, z + start);
        if (first) memcpy(solution + start, z + start, count * sizeof(float));
        else SIMD for (ptrdiff_t n = start; n < stop; n++) solution[n] += z[n];
    }
}

/* Solve for the load multiplied by `unit`, which gives it a norm of 1, until the squared residual is below `goal`. That
   is raised if rounding is in the way. Returns the number of iterations, or -1 if they do not converge. */
static int correct(const Solver *w, float unit, double *goal)
{
    const Strip *s = &w->strip;
    double previous = INFINITY, smallest = INFINITY;
    exchange(s, (float *)w->load, w->overlap);
    for (int iteration = 1; iteration <= MOST_ITERATIONS; iteration++) {
        const int first = iteration == 1;
        if (!first) exchange(s, (float *)w->solution, w->overlap + 1);
        double sum = first ? descend(w, unit, 1) : descend(w, unit, 0);
        ascend(w, first);
        /* `sum` belongs to the iterate before this correction; the rate so far predicts what is left after it. */
        sum_over_ranks(s, &sum, 1);
        if (sum < ROUNDED && sum > previous) *goal = sum;
        if (sum * (first ? 1 : fmin(1, 4 * sum / previous)) <= *goal) return iteration;
        if (!(sum < 1e4 * smallest)) break;
        previous = sum, smallest = fmin(smallest, sum);
    }
    return -1;
}

/* Write row i of `base` plus `size` times the solution into `sum`, which may be `base`. */
INLINE void add_row(const Solver *w, int i, const double *base, double size, double *sum)
{
    const float *solution = (float *)w->solution + i * stride_of(&w->strip);
    const ptrdiff_t columns = w->strip.columns;
    SIMD for (ptrdiff_t j = 0; j < columns; j++) sum[j] = base[j] + size * solution[j];
}
