/* The step of form.h with nine points. Its matrix is stored, for the factors of factorisation.c. All that is
   padded is `real`, which is single precision when the tolerance allows, because the cost is that of moving memory. */

typedef struct {
    Strip strip;
    int overlap;          /* ghost layers that the ILU factors cover */
    double unit;          /* one over the norm of the load, which keeps residuals within single precision's range */
    double rounding;      /* width of the kink in s, as a Courant number */
    real *courant[2], *matrix[9], *load, *solution, *work;
    float *factors[9], *correction;
    float *lines[4];      /* each a row of the cover, with four zeros on either side */
} Step;

INLINE ptrdiff_t neighbour(int o, ptrdiff_t stride) { return (o / 3 - 1) * stride + o % 3 - 1; }

/* Run the statements for columns `from` to `to` of row i, with j and `kind` set. */
#define ALONG_ROW(s, i, from, to, ...)                                                        \
    {                                                                                         \
        const int row_class = class_of((s)->first_row + (i), (s)->all_rows), width = (s)->columns; \
        if (!PERIODIC)                                                                        \
            for (int j = 0; j < width; j += row_class == 1 ? width - 1 : 1) {                 \
                const int kind = 3 * row_class + class_of(j, width);                          \
                __VA_ARGS__                                                                   \
            }                                                                                 \
        const int start = PERIODIC ? (from) : 1, stop = PERIODIC ? (to) : width - 1;          \
        if (row_class == 1) {                                                                 \
            SIMD for (int j = start; j < stop; j++) {                                         \
                const int kind = INNER;                                                       \
                __VA_ARGS__                                                                   \
            }                                                                                 \
        }                                                                                     \
    }

/* Run the statements for each boundary face of a pixel in row i, with j, its `axis`, outward `sign` and `length`. */
#define AROUND_EDGE(s, i, ...)                                                                \
    if (INFLOW) {                                                                             \
        const int row_class = class_of((s)->first_row + (i), (s)->all_rows), width = (s)->columns; \
        for (int j = 0; j < width; j += row_class == 1 ? width - 1 : 1)                       \
            EACH_FACE(3 * row_class + class_of(j, width), __VA_ARGS__)                        \
    }

INLINE real stencil(const double table[9], const real *field, ptrdiff_t stride)
{
    real sum = -0.0;
    UNROLL for (int o = 0; o < 9; o++) if (table[o] != 0) sum += (real)table[o] * field[neighbour(o, stride)];
    return sum;
}

/* The rows that the matrix covers: this rank's, and the overlap wherever the image goes on. */
INLINE int first_covered(const Step *w) { return PERIODIC || w->strip.first_row ? -w->overlap : 0; }
INLINE int end_covered(const Step *w)
{
    const Strip *s = &w->strip;
    return s->rows + (PERIODIC || s->first_row + s->rows < s->all_rows ? w->overlap : 0);
}

static void prepare_row(const Step *w, int i);
static int iterate(const Step *w, double squared_tolerance);

INLINE void build(const Step *step, const int transpose)
{
    const Step w = *step;
    const Strip *s = &w.strip;
    const ptrdiff_t stride = stride_of(s);
    for (int i = first_covered(&w); i < end_covered(&w); i++) {
        const ptrdiff_t row = i * stride;
        ALONG_ROW(s, i, -w.overlap, s->columns + w.overlap, {
            UNROLL for (int o = 0; o < 9; o++)
                w.matrix[o][row + j] = (real)MASS[transpose][kind][o]
                    + (real)THETA * (stencil(ADVECTION[transpose][kind][o][0], w.courant[0] + row + j, stride)
                               + stencil(ADVECTION[transpose][kind][o][1], w.courant[1] + row + j, stride));
        })
        AROUND_EDGE(s, i, w.matrix[CENTRE][row + j] += THETA * length * entering(sign * w.courant[axis][row + j], w.rounding);)
        prepare_row(step, i);
    }
}

/* Make L, or its transpose, the matrix that `solve` inverts. */
void set_velocity(const Step *w, const double *velocity, double scale, int transpose)
{
    const Strip *s = &w->strip;
    for (int axis = 0; axis < 2; axis++)
        pad(s, velocity + axis * (ptrdiff_t)s->rows * s->columns, scale, w->courant[axis], w->overlap + 1);
    WITHOUT_DENORMALS(if (transpose) build(w, 1); else build(w, 0);)
}

/* Solve for `solution` from `load`. Returns the number of iterations, or -1 if they do not converge. */
int solve(Step *w, double tolerance)
{
    const Strip *s = &w->strip;
    double size = 0;
    int count = 0;
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        const real *load = w->load + i * stride_of(s);
        SIMD for (int j = 0; j < s->columns; j++) size += (double)load[j] * load[j];
    }
    sum_over_ranks(s, &size, 1);
    w->unit = 1 / sqrt(size);
    if (size == 0) memset(w->solution - s->ghost * (stride_of(s) + 1), 0, (s->rows + 2 * s->ghost) * stride_of(s) * sizeof(real));
    else WITHOUT_DENORMALS(count = iterate(w, tolerance * tolerance);)
    return count;
}

void begin_forward(const Step *step, const double *old, const double *outside)
{
    const Step w = *step;
    const Strip *s = &w.strip;
    const ptrdiff_t stride = stride_of(s);
    pad(s, old, 1, w.solution, 1);
    for (int i = 0; i < s->rows; i++) {
        const ptrdiff_t row = i * stride, plain = (ptrdiff_t)i * s->columns;
        ALONG_ROW(s, i, 0, s->columns, w.load[row + j] = stencil(SOURCE[0][kind], w.solution + row + j, stride);)
        if (outside) AROUND_EDGE(s, i,
            w.load[row + j] += THETA * length * entering(sign * w.courant[axis][row + j], w.rounding) * outside[plain + j];)
    }
}

void end_forward(const Step *w, const double *restrict old, double *restrict new)
{
    const Strip *s = &w->strip;
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        const real *solution = w->solution + i * stride_of(s);
        for (ptrdiff_t j = 0, n = i * s->columns; j < s->columns; j++, n++)
            new[n] = (solution[j] - (1 - THETA) * old[n]) / THETA;
    }
}

/* The solution of the slab after this one is the first guess, if there is one. */
void begin_backward(const Step *w, const double *load, int last)
{
    pad(&w->strip, load, 1, w->load, 0);
    if (last) pad(&w->strip, load, 1, w->solution, 1);
}

/* Add the step's part of the gradient, and replace `load` by what the multiplier passes to the slab before. */
void end_backward(const Step *step, const double *old, const double *new, const double *outside, double scale,
                  double *load, double *gradient)
{
    const Step w = *step;
    const Strip *s = &w.strip;
    const ptrdiff_t stride = stride_of(s), size = (ptrdiff_t)s->rows * s->columns;
    for (ptrdiff_t i = 0; i < s->rows; i++)
        SIMD for (ptrdiff_t j = 0; j < s->columns; j++) {
            const ptrdiff_t n = i * s->columns + j;
            w.work[i * stride + j] = THETA * new[n] + (1 - THETA) * old[n];
        }
    exchange(s, w.work, 1);
    exchange(s, w.solution, 1);
    for (int i = 0; i < s->rows; i++) {
        const ptrdiff_t plain = (ptrdiff_t)i * s->columns;
        const real *p = w.solution + i * stride, *z = w.work + i * stride;
        ALONG_ROW(s, i, 0, s->columns, {
            UNROLL for (int axis = 0; axis < 2; axis++) {
                real sum = -0.0;
                UNROLL for (int o = 0; o < 9; o++)
                    sum += p[j + neighbour(o, stride)] * stencil(CONTROL[kind][axis][o], z + j, stride);
                gradient[axis * size + plain + j] -= scale * sum;
            }
            load[plain + j] = (stencil(SOURCE[1][kind], p + j, stride) - (1 - THETA) * load[plain + j]) / THETA;
        })
        AROUND_EDGE(s, i,
            gradient[axis * size + plain + j] -= scale * length * sign * p[j] * (z[j] - (outside ? outside[plain + j] : 0))
                * entering_slope(sign * w.courant[axis][i * stride + j], w.rounding);)
    }
}
