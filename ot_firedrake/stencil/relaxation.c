/* Red-black relaxation for a five-point step, I + (nearly skew). Each pixel is under-relaxed by the factor that is
   optimal for its own Courant number r, 2 / (1 + sqrt(1 + r^2)). The error then shrinks by about r^2 / 4 in a sweep
   when r is small, and by 1 - 2 / r when it is large, where ILU(0) and Gauss-Seidel diverge. */

#define MOST_SWEEPS 2000   /* about the cost of a factorisation */
#define SAFETY 1.2f        /* the optimum lies right beside divergence, so r^2 is overstated a little */

static void prepare_row(const Step *step, int i)
{
    const Step w = *step;
    const ptrdiff_t row = i * stride_of(&w.strip);
    SIMD for (ptrdiff_t n = row; n < row + w.strip.columns; n++) {
        const float diagonal = w.matrix[4][n];
        const float sum = fabs(w.matrix[1][n]) + fabs(w.matrix[3][n]) + fabs(w.matrix[5][n]) + fabs(w.matrix[7][n]);
        w.factors[4][n] = 2 / (diagonal + sqrtf(diagonal * diagonal + SAFETY * sum * sum));
    }
}

INLINE double residual_at(const Step *w, ptrdiff_t n, ptrdiff_t stride)
{
    const double *x = w->solution + n;
    return w->load[n] - (PERIODIC ? x[0] : w->matrix[4][n] * x[0]) - w->matrix[1][n] * x[-stride]
           - w->matrix[3][n] * x[-1] - w->matrix[5][n] * x[1] - w->matrix[7][n] * x[stride];
}

/* Relax one colour of a row, and return its squared residual. Computing both colours lets the loop use vectors. */
static double relax(const Step *step, int i, int colour)
{
    const Step w = *step;
    const Strip *s = &w.strip;
    const ptrdiff_t stride = stride_of(s), row = i * stride;
    const int parity = (s->first_row + i + colour) & 1;
    const int seam = PERIODIC && s->columns % 2;   /* then the last pixel touches the first, of its own colour */
    const int count = s->columns - seam;
    double sum = 0;
    _Pragma("omp simd reduction(+:sum)") for (int j = 0; j < count; j++) {
        const double residual = residual_at(&w, row + j, stride) * ((j ^ parity ^ 1) & 1);
        sum += residual * residual;
        w.line[j] = w.solution[row + j] + w.factors[4][row + j] * residual;
    }
    memcpy(w.solution + row, w.line, count * sizeof(double));
    wrap_row(s, w.solution + row, 1);
    if (seam && parity == 0) {
        const double residual = residual_at(&w, row + count, stride);
        sum += residual * residual;
        w.solution[row - 1] = w.solution[row + count] += w.factors[4][row + count] * residual;
    }
    return sum;
}

static int iterate(const Step *w, double squared_tolerance)
{
    const Strip *s = &w->strip;
    const int last = s->rows - 1, seam = PERIODIC && s->all_rows % 2;
    double smallest = INFINITY;
    for (int sweep = 1; sweep <= MOST_SWEEPS; sweep++) {
        double sum = 0;
        /* Black follows red one row behind, so that a sweep reads memory once. Edge rows wait for their ghosts. */
        for (int i = 0; i <= last; i++) {
            if (seam && i == last) exchange_rows(s, w->solution, 1);
            sum += relax(w, i, 0);
            if (i > 1) sum += relax(w, i - 1, 1);
        }
        exchange_rows(s, w->solution, 1);
        if (last) sum += relax(w, 0, 1);
        if (seam) exchange_rows(s, w->solution, 1);
        sum += relax(w, last, 1);
        exchange_rows(s, w->solution, 1);
        sum = sum_over_ranks(s, sum);
        if (sum <= squared_tolerance) return sweep;
        if (!(sum < 1e6 * smallest)) break;
        smallest = fmin(smallest, sum);
    }
    return -1;
}
