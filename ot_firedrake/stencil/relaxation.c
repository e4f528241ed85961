/* Red-black relaxation for a five-point step, I + (nearly skew). Each pixel is under-relaxed by the factor that is
   optimal for its own Courant number r, 2 / (1 + sqrt(1 + r^2)). The error then shrinks by about r^2 / 4 in a sweep
   when r is small, and by 1 - 2 / r when it is large, where ILU(0) and Gauss-Seidel diverge.

   The sweeps find corrections in single precision, to residuals taken in double. They keep the even and the odd columns
   of a row apart, so that one colour is contiguous, and they pass over rows that have settled. */

#define MOST_SWEEPS 3000   /* about the cost of a factorisation */
#define SAFETY 1.2f        /* the optimum lies right beside divergence, so r^2 is overstated a little */
#define REACH 1e-10        /* the squared reduction that single precision can be trusted with */

enum { NORTH, WEST, EAST, SOUTH, RELAXATION, SCALE, LOAD, CORRECTION, PENDING };

/* One parity of one row of a field. Its `half` values end in zeros, and at least two of those are spare. */
INLINE float *part(const Step *w, int field, ptrdiff_t i, int parity)
{
    return __builtin_assume_aligned(w->factors[field] + (2 * i + parity) * w->half, 64);
}

INLINE void split(const Step *w, const double *restrict row, const float *restrict scale, float *restrict even)
{
    const ptrdiff_t pairs = w->strip.columns / 2, half = w->half;
    SIMD for (ptrdiff_t j = 0; j < pairs; j++) {
        even[j] = scale[j] * (float)row[2 * j];
        even[half + j] = scale[half + j] * (float)row[2 * j + 1];
    }
    if (w->strip.columns % 2) even[pairs] = scale[pairs] * (float)row[2 * pairs];
}

static void prepare_row(const Step *step, int i)
{
    const Step w = *step;
    const ptrdiff_t row = i * stride_of(&w.strip), columns = w.strip.columns;
    float *scale = part(&w, SCALE, i, 0), *factors = w.correction;
    SIMD for (ptrdiff_t j = 0; j < columns; j++) {
        const ptrdiff_t n = row + j;
        const float diagonal = w.matrix[4][n];
        const float sum = fabs(w.matrix[1][n]) + fabs(w.matrix[3][n]) + fabs(w.matrix[5][n]) + fabs(w.matrix[7][n]);
        factors[j] = 2 / (diagonal + sqrtf(diagonal * diagonal + SAFETY * sum * sum));
    }
    SIMD for (ptrdiff_t j = 0; j < columns / 2; j++) scale[j] = factors[2 * j], scale[w.half + j] = factors[2 * j + 1];
    if (columns % 2) scale[columns / 2] = factors[columns - 1];
    const int offsets[] = {[NORTH] = 1, [WEST] = 3, [EAST] = 5, [SOUTH] = 7, [RELAXATION] = 4};
    for (int field = NORTH; field <= RELAXATION; field++) split(&w, w.matrix[offsets[field]] + row, scale, part(&w, field, i, 0));
}

/* Relax one colour of a row, and return the squared change. */
static float relax(const Step *w, int i, int colour)
{
    const int parity = (w->strip.first_row + i + colour) & 1, columns = w->strip.columns, half = w->half;
    const int count = (columns + 1 - parity) / 2, seam = PERIODIC && columns % 2;
    float *restrict x = part(w, CORRECTION, i, parity), *other = part(w, CORRECTION, i, !parity), sum = 0;
    const float *above = part(w, CORRECTION, i - 1, parity), *below = part(w, CORRECTION, i + 1, parity);
    const float *load = part(w, LOAD, i, parity), *relaxation = part(w, RELAXATION, i, parity);
    const float *north = part(w, NORTH, i, parity), *west = part(w, WEST, i, parity);
    const float *east = part(w, EAST, i, parity), *south = part(w, SOUTH, i, parity), *beside = other + parity;
    SIMD for (int j = 0; j < ((count + 15) & -16); j++) {
        const float change = load[j] - relaxation[j] * x[j] - north[j] * above[j] - south[j] * below[j]
                             - west[j] * beside[j - 1] - east[j] * beside[j];
        x[j] += change;
        sum += change * change;
    }
    if (seam && !parity) {   /* the last pixel touches the first, of its own colour, and must see its new value */
        x[count - 1] -= east[count - 1] * (x[0] - x[half + count - 1]);
        x[half + count - 1] = x[0], x[half - 1] = x[count - 1];
    } else if (PERIODIC && !seam) {
        x[parity ? -1 : count] = x[parity ? count - 1 : 0];
    }
    return sum;
}

/* Relax a row if it, or a neighbour, has changed by more than `settled` since it was last relaxed. */
INLINE double visit(const Step *w, int i, int colour, float settled)
{
    float *pending = w->factors[PENDING] + 2 * i;   /* one for each colour */
    if (pending[colour] <= settled && i > 0 && i < w->strip.rows - 1) return pending[colour] * pending[colour];
    const float square = relax(w, i, colour), change = sqrtf(square);
    pending[colour] = change;
    for (int row = -1; row <= 1; row++) pending[2 * row + !colour] += change;
    return square;
}

/* Sweep until the squared change is below the tolerance. Returns the number of sweeps, or -1 on divergence. */
static int correct(const Step *w, double tolerance)
{
    const Strip *s = &w->strip;
    const int last = s->rows - 1, seam = PERIODIC && s->all_rows % 2;
    const ptrdiff_t bytes = 2 * w->half * sizeof(float);
    const float settled = sqrt(tolerance / (4 * s->all_rows));
    char *top = (char *)part(w, CORRECTION, 0, 0);
    double smallest = INFINITY;
    memset(top - bytes, 0, (s->rows + 2) * bytes);
    for (int n = -2; n < 2 * s->rows + 2; n++) w->factors[PENDING][n] = INFINITY;
    for (int sweep = 1; sweep <= MOST_SWEEPS; sweep++) {
        double sum = 0;
        /* Black follows red one row behind, so that a sweep reads memory once. Edge rows wait for their ghosts. */
        for (int i = 0; i <= last; i++) {
            if (seam && i == last) exchange_rows(s, top, bytes, 1);
            sum += visit(w, i, 0, settled);
            if (i > 1) sum += visit(w, i - 1, 1, settled);
        }
        exchange_rows(s, top, bytes, 1);
        if (last) sum += visit(w, 0, 1, settled);
        if (seam) exchange_rows(s, top, bytes, 1);
        sum += visit(w, last, 1, settled);
        exchange_rows(s, top, bytes, 1);
        sum = sum_over_ranks(s, sum);
        if (sum <= tolerance) return sweep;
        if (!(sum < 1e6 * smallest)) break;
        smallest = fmin(smallest, sum);
    }
    return -1;
}

static int iterate(const Step *step, double squared_tolerance)
{
    const Step w = *step;
    const Strip *s = &w.strip;
    const ptrdiff_t stride = stride_of(s), pairs = s->columns / 2;
    int total = 0;
    for (int round = 0; round < 6; round++) {
        double sum = 0;
        exchange(s, w.solution, 1);
        for (ptrdiff_t i = 0; i < s->rows; i++) {
            SIMD for (ptrdiff_t j = 0; j < s->columns; j++) {
                const ptrdiff_t n = i * stride + j;
                const double *x = w.solution + n;
                const double residual = w.load[n] - (PERIODIC ? x[0] : w.matrix[4][n] * x[0]) - w.matrix[1][n] * x[-stride]
                                        - w.matrix[3][n] * x[-1] - w.matrix[5][n] * x[1] - w.matrix[7][n] * x[stride];
                w.line[j] = residual * w.unit;
                sum += residual * residual;
            }
            split(&w, w.line, part(&w, SCALE, i, 0), part(&w, LOAD, i, 0));
        }
        sum = sum_over_ranks(s, sum);
        if (sum <= squared_tolerance) return total;
        const int sweeps = correct(step, fmax(squared_tolerance, REACH * sum) * w.unit * w.unit);
        if (sweeps < 0) break;
        total += sweeps;
        const double size = 1 / w.unit;
        for (ptrdiff_t i = 0; i < s->rows; i++) {
            const float *even = part(&w, CORRECTION, i, 0), *odd = part(&w, CORRECTION, i, 1);
            double *x = w.solution + i * stride;
            SIMD for (ptrdiff_t j = 0; j < pairs; j++) x[2 * j] += size * even[j], x[2 * j + 1] += size * odd[j];
            if (s->columns % 2) x[2 * pairs] += size * even[pairs];
        }
        if (REACH * sum <= squared_tolerance) return total;
    }
    return -1;
}
