/* The step of form.h with five points and THETA = 1. Its cost is that of moving memory, so the matrix is never stored
   in double precision, and plain fields are read where they are. Relaxation finds corrections to exact residuals. */

#define REACH 1e-11   /* the squared reduction that single precision can be trusted with */

/* What is solved for: the new state, its change when the old state and the velocity change (for a periodic image
   only), or the multiplier. */
enum { FORWARD, TANGENT, BACKWARD };
/* GIVEN is the old state, its change, or the load of the transpose. STATE is the new state. */
enum { VELOCITY, DIRECTION = 2, GIVEN = 4, STATE, SOLUTION, INPUTS };

typedef struct {
    Strip strip;
    Relaxation relaxation;
    double scale;      /* the Courant number of a unit velocity */
    double rounding;   /* width of the kink in s, as a Courant number */
    double *ghosts;    /* two rows for each input */
    const double *outside;
    Field inputs[INPUTS];
    int task;
} Step;

static void bind(Step *w, int input, const double *values)
{
    w->inputs[input] = bordered(&w->strip, values, w->ghosts + 2 * input * w->strip.columns);
}

INLINE Window window(const Step *w, int input, ptrdiff_t i) { return around(&w->strip, w->inputs[input], i); }

/* Run the statements for each pixel of row i, with j, `kind` and the columns `at` = {west, j, east} set. */
#define ALONG_ROW(s, i, ...)                                                                       \
    {                                                                                              \
        const int row_class = class_of((s)->first_row + (i), (s)->all_rows), width = (s)->columns; \
        for (ptrdiff_t j = 0; j < width; j += row_class == 1 ? width - 1 : 1) {                    \
            const int kind = 3 * row_class + class_of(j, width);                                   \
            const ptrdiff_t at[3] = {(j ? j : width) - 1, j, j < width - 1 ? j + 1 : 0};           \
            __VA_ARGS__                                                                            \
        }                                                                                          \
        if (row_class == 1) {                                                                      \
            SIMD for (ptrdiff_t j = 1; j < width - 1; j++) {                                       \
                const int kind = INNER;                                                            \
                const ptrdiff_t at[3] = {j - 1, j, j + 1};                                         \
                __VA_ARGS__                                                                        \
            }                                                                                      \
        }                                                                                          \
    }

INLINE double near(Window f, const ptrdiff_t at[3], int o) { return f.row[o / 3][at[o % 3]]; }

INLINE double stencil(const double table[9], Window f, const ptrdiff_t at[3])
{
    double sum = -0.0;
    UNROLL for (int o = 0; o < 9; o++) if (table[o] != 0) sum += table[o] * near(f, at, o);
    return sum;
}

INLINE double advection(const double table[2][9], const Window velocity[2], const ptrdiff_t at[3])
{
    return stencil(table[0], velocity[0], at) + stencil(table[1], velocity[1], at);
}

/* One pixel's equation in row i, whose windows are `v`: write its coefficients into `a`, and return its load. */
INLINE double equation(const Step *w, const Window v[INPUTS], const int task, int kind, ptrdiff_t i, const ptrdiff_t at[3], double a[9])
{
    const int t = task == BACKWARD;
    double load = t ? near(v[GIVEN], at, CENTRE) : stencil(SOURCE[0][kind], v[GIVEN], at), carried = -0.0;
    UNROLL for (int o = 0; o < 9; o++) {
        a[o] = MASS[t][kind][o] + w->scale * advection(ADVECTION[t][kind][o], v + VELOCITY, at);
        if (task == TANGENT && PATTERN[o]) carried += near(v[STATE], at, o) * advection(ADVECTION[0][kind][o], v + DIRECTION, at);
    }
    EACH_FACE(kind, {
        const double speed = sign * w->scale * near(v[VELOCITY + axis], at, CENTRE);
        const double inflow = length * entering(speed, w->rounding);
        a[CENTRE] += inflow;
        if (task == FORWARD && w->outside) load += inflow * w->outside[i * w->strip.columns + at[1]];
    })
    return task == TANGENT ? load - w->scale * carried : load;
}

INLINE double product(const double a[9], Window x, const ptrdiff_t at[3])
{
    double sum = -0.0;
    UNROLL for (int o = 0; o < 9; o++) if (PATTERN[o]) sum += a[o] * near(x, at, o);
    return sum;
}

/* Run the statements for each equation of row i, with its coefficients `a`, its `load` and the windows `v`. */
#define EACH_EQUATION(w, i, task, ...)                                               \
    {                                                                                \
        Window v[INPUTS];                                                            \
        UNROLL for (int input = 0; input < INPUTS; input++) v[input] = window(w, input, i); \
        ALONG_ROW(&(w)->strip, i, {                                                  \
            double a[9];                                                             \
            const double load = equation(w, v, task, kind, i, at, a);                \
            __VA_ARGS__                                                              \
        })                                                                           \
    }

/* Call a function with the task as a constant, so that each gets its own loops. */
#define FOR_TASK(function, w, ...)                                                \
    if ((w)->task == FORWARD) function(w, FORWARD, __VA_ARGS__);                  \
    else if (PERIODIC && (w)->task == TANGENT) function(w, TANGENT, __VA_ARGS__); \
    else function(w, BACKWARD, __VA_ARGS__);

/* Hand the equation of the error of SOLUTION to the relaxation. `squares` are those of its load, and of the step's. */
INLINE void pose(const Step *step, const int task, double squares[2])
{
    const Step w = *step;
    const Relaxation *r = &w.relaxation;
    double residuals = 0, loads = 0;
    for (int i = 0; i < w.strip.rows; i++) {
        EACH_EQUATION(&w, i, task, {
            const double residual = load - product(a, v[SOLUTION], at);
            residuals += residual * residual, loads += load * load;
            line(r, NORTH)[j] = a[N], line(r, WEST)[j] = a[W], line(r, EAST)[j] = a[E], line(r, SOUTH)[j] = a[S];
            line(r, DIAGONAL)[j] = a[CENTRE], line(r, LOAD)[j] = residual;
        })
        take_row(&step->strip, &step->relaxation, i);
    }
    squares[0] = residuals, squares[1] = loads;
}

static int iterate(Step *w, double *solution, double tolerance, double reduction)
{
    const Strip *s = &w->strip;
    double squares[2], goal = 0;
    w->inputs[SOLUTION] = w->inputs[GIVEN];
    for (int round = 0, total = 0; round < 6; round++) {
        FOR_TASK(pose, w, squares)
        sum_over_ranks(s, squares, 2);
        if (!round) goal = fmax(reduction * reduction * squares[0], tolerance * tolerance * squares[1]);
        const double size = sqrt(squares[0]), wanted = squares[0] <= goal ? 1 : goal / squares[0];
        const int sweeps = wanted == 1 ? 0 : correct(s, &w->relaxation, 1 / size, fmax(wanted, REACH));
        if (sweeps < 0) break;
        total += sweeps;
        for (ptrdiff_t i = 0; i < s->rows; i++)
            add_row(s, &w->relaxation, i, w->inputs[SOLUTION].values + i * s->columns, size, solution + i * s->columns);
        if (wanted >= REACH) return total;
        bind(w, SOLUTION, solution);
    }
    return -1;
}

/* The arrays given to the next two functions are read until they are replaced. */
void set_velocity(Step *w, const double *velocity)
{
    for (int axis = 0; axis < 2; axis++) bind(w, VELOCITY + axis, velocity + axis * (ptrdiff_t)w->strip.rows * w->strip.columns);
}

void set_task(Step *w, int task, const double *given, const double *outside, const double *state, const double *direction)
{
    w->task = task, w->outside = outside;
    bind(w, GIVEN, given);
    if (task != TANGENT) return;
    bind(w, STATE, state);
    for (int axis = 0; axis < 2; axis++) bind(w, DIRECTION + axis, direction + axis * (ptrdiff_t)w->strip.rows * w->strip.columns);
}

/* Solve, starting from GIVEN, until the residual is `tolerance` times the load or `reduction` times what it was.
   Returns the number of sweeps, or -1 if they do not converge. */
int solve(Step *w, double *solution, double tolerance, double reduction)
{
    int count;
    WITHOUT_DENORMALS(count = iterate(w, solution, tolerance, reduction);)
    return count;
}

INLINE void write_residual(const Step *step, const int task, double *residual)
{
    const Step w = *step;
    for (ptrdiff_t i = 0; i < w.strip.rows; i++)
        EACH_EQUATION(&w, i, task, residual[i * width + j] = load - product(a, v[SOLUTION], at);)
}

/* The load minus the matrix times `values`. */
void find_residual(Step *w, const double *values, double *residual)
{
    bind(w, SOLUTION, values);
    FOR_TASK(write_residual, w, residual)
}

/* The matrix, as nine plain fields. It is seldom needed, so it has no fast loop, which would take seconds to compile. */
void find_matrix(const Step *w, double *matrix)
{
    const Strip *s = &w->strip;
    const ptrdiff_t width = s->columns, size = s->rows * width;
    for (ptrdiff_t n = 0; n < size; n++) {
        const ptrdiff_t i = n / width, j = n % width, at[3] = {(j + width - 1) % width, j, (j + 1) % width};
        const int kind = 3 * class_of(s->first_row + i, s->all_rows) + class_of(j, width);
        Window v[INPUTS];
        double a[9];
        for (int input = 0; input < INPUTS; input++) v[input] = window(w, input, i);
        equation(w, v, w->task == BACKWARD ? BACKWARD : FORWARD, kind, i, at, a);
        for (int o = 0; o < 9; o++) matrix[o * size + n] = a[o];
    }
}

/* The product with E, which is symmetric. */
void average(Step *step, const double *values, double *result)
{
    bind(step, SOLUTION, values);
    const Step w = *step;
    for (ptrdiff_t i = 0; i < w.strip.rows; i++) {
        const Window x = window(&w, SOLUTION, i);
        ALONG_ROW(&w.strip, i, result[i * width + j] = stencil(SOURCE[0][kind], x, at);)
    }
}

INLINE void write_derivatives(const Step *step, const int add, double *load, double *gradient)
{
    const Step w = *step;
    const ptrdiff_t size = (ptrdiff_t)w.strip.rows * w.strip.columns;
    for (ptrdiff_t i = 0; i < w.strip.rows; i++) {
        const Window p = window(&w, SOLUTION, i), z = window(&w, STATE, i);
        ALONG_ROW(&w.strip, i, {
            const ptrdiff_t n = i * width + j;
            double sums[2] = {-0.0, -0.0};
            UNROLL for (int axis = 0; axis < 2; axis++)
                UNROLL for (int o = 0; o < 9; o++)
                    if (PATTERN[o]) sums[axis] += near(p, at, o) * stencil(CONTROL[kind][axis][o], z, at);
            EACH_FACE(kind, sums[axis] += length * sign * p.row[1][j] * (z.row[1][j] - (w.outside ? w.outside[n] : 0))
                                          * entering_slope(sign * w.scale * w.inputs[VELOCITY + axis].values[n], w.rounding);)
            load[n] = stencil(SOURCE[1][kind], p, at);
            UNROLL for (int axis = 0; axis < 2; axis++)
                gradient[axis * size + n] = (add ? gradient[axis * size + n] : 0) - w.scale * sums[axis];
        })
    }
}

/* Write or `add` the step's part of the gradient, and write into `load` what the multiplier passes to the slab before. */
void differentiate(Step *w, const double *multiplier, const double *state, double *load, double *gradient, int add)
{
    bind(w, SOLUTION, multiplier);
    bind(w, STATE, state);
    if (add) write_derivatives(w, 1, load, gradient);
    else write_derivatives(w, 0, load, gradient);
}
