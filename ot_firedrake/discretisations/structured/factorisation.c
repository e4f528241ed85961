/* Iterative refinement with ILU(0) for a nine-point step. ILU(0) is exact for the Q1 mass matrix, so the error shrinks
   by about the squared Courant number in each iteration. The factors are in single precision, and reach `overlap`
   pixels past a periodic seam or a rank's edge, so that neither slows convergence. */

#define MOST_ITERATIONS 80
#define NEGLIGIBLE 1e-3f   /* a sum of squared errors along a row, in the factors or their application */

/* One row of the factors: unit lower, then the reciprocal of the pivot, then upper. They are zero beyond the cover. */
static void prepare_row(const Step *step, int i)
{
    const Step w = *step;
    const ptrdiff_t stride = stride_of(&w.strip), margin = PERIODIC ? w.overlap : 0;
    const ptrdiff_t start = i * stride - margin, stop = i * stride + w.strip.columns + margin;
    real *const *a = w.matrix;
    float *const *f = w.factors;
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

/* The tolerance is relative to the load. */
static int iterate(const Step *step, double squared_tolerance)
{
    const Step w = *step;
    const Strip *s = &w.strip;
    const ptrdiff_t stride = stride_of(s), margin = PERIODIC ? w.overlap : 0, count = s->columns + 2 * margin;
    float *const *f = w.factors, *z = w.correction;
    const real unit = w.unit, size = 1 / w.unit;
    double previous = INFINITY, smallest = INFINITY;
    exchange(s, w.load, w.overlap);
    for (int iteration = 1; iteration <= MOST_ITERATIONS; iteration++) {
        double sum = 0;
        exchange(s, w.solution, w.overlap + 1);
        for (int i = first_covered(&w); i < end_covered(&w); i++) {
            const ptrdiff_t start = i * stride - margin;
            real row_sum = 0;
            SIMD for (ptrdiff_t n = start; n < start + count; n++) {
                real residual = w.load[n];
                UNROLL for (int o = 0; o < 9; o++) residual -= w.matrix[o][n] * w.solution[n + neighbour(o, stride)];
                residual *= unit;
                row_sum += residual * residual;
                w.lines[0][n - start] = (float)residual - f[NW][n] * z[n - stride - 1] - f[N][n] * z[n - stride] - f[NE][n] * z[n - stride + 1];
                w.lines[1][n - start] = f[W][n];
            }
            recur(w.lines, count, 1, z + start);
            if (0 <= i && i < s->rows) sum += row_sum;
        }
        for (int i = end_covered(&w) - 1; i >= first_covered(&w); i--) {
            const ptrdiff_t start = i * stride - margin, last = start + count - 1;
            SIMD for (ptrdiff_t n = start; n <= last; n++) {
                w.lines[0][n - start] = (z[n] - f[SW][n] * z[n + stride - 1] - f[S][n] * z[n + stride] - f[SE][n] * z[n + stride + 1]) * f[CENTRE][n];
                w.lines[1][n - start] = f[E][n] * f[CENTRE][n];
            }
            recur(w.lines, count, -1, z + start);
            SIMD for (ptrdiff_t n = start; n <= last; n++) w.solution[n] += size * z[n];
        }
        /* `sum` belongs to the iterate before this correction; the rate so far predicts what is left after it. */
        sum_over_ranks(s, &sum, 1);
        if (sum * (iteration > 1 ? fmin(1, 4 * sum / previous) : 1) <= squared_tolerance) return iteration;
        if (!(sum < 1e4 * smallest)) break;
        previous = sum, smallest = fmin(smallest, sum);
    }
    return -1;
}
