/* Particle paths from one rank's rows, for paths.py. A field is whole, and a displacement is this rank's. Both hold all
   of their x components, then all of their y components. */

/* Run the statements for each of this rank's pixels n, at the displaced position (x, y). */
#define EACH_PARTICLE(s, displacement, ...)                                                          \
    for (ptrdiff_t i = 0, size = (ptrdiff_t)(s).rows * (s).columns; i < (s).rows; i++)               \
        SIMD for (int j = 0; j < (s).columns; j++) {                                                 \
            const ptrdiff_t n = i * (s).columns + j;                                                 \
            const double x = j + displacement[n], y = (s).first_row + i + displacement[size + n];    \
            __VA_ARGS__                                                                              \
        }

typedef struct { int before, after; double fraction; } Cell;

INLINE Cell locate(double position, int side, const int periodic)
{
    const double wrapped = periodic ? position - side * floor(position * (1.0 / side)) : position, end = side - !periodic;
    const double above = wrapped > 0 ? wrapped : 0, inside = above < end ? above : end;
    const int whole = inside, before = whole < side - 1 ? whole : side - 1;
    return (Cell){before, before < side - 1 ? before + 1 : periodic ? 0 : before, inside - before};
}

INLINE void bilinear(const Strip *s, const int periodic, const double *field, double x, double y, double *u, double *v)
{
    const Cell across = locate(x, s->columns, periodic), down = locate(y, s->all_rows, periodic);
    const int upper = down.before * s->columns, lower = down.after * s->columns;
    UNROLL for (int axis = 0; axis < 2; axis++) {
        const double *f = field + axis * (ptrdiff_t)s->all_rows * s->columns;
        const double top = f[upper + across.before] + across.fraction * (f[upper + across.after] - f[upper + across.before]);
        const double bottom = f[lower + across.before] + across.fraction * (f[lower + across.after] - f[lower + across.before]);
        *(axis ? v : u) = top + down.fraction * (bottom - top);
    }
}

INLINE void displace(const Strip s, const int periodic, const double *field, const double *at, double factor,
                     const double *base, double *result)
{
    EACH_PARTICLE(s, at, {
        double u, v;
        bilinear(&s, periodic, field, x, y, &u, &v);
        result[n] = base[n] + factor * u, result[size + n] = base[size + n] + factor * v;
    })
}

/* result = base + factor field(pixel + at). The displacements may be the same array. */
void add_field(const Strip *s, const double *field, const double *at, double factor, const double *base, double *result)
{
    if (s->periodic) displace(*s, 1, field, at, factor, base, result);
    else displace(*s, 0, field, at, factor, base, result);
}

/* The largest difference between this rank's pixels and their neighbours to the east and to the south. */
double strain(const Strip *s, const double *field)
{
    const ptrdiff_t width = s->columns;
    double most[width], largest = 0;
    memset(most, 0, sizeof most);
    for (int axis = 0; axis < 2; axis++)
        for (ptrdiff_t i = s->first_row; i < s->first_row + s->rows; i++) {
            const double *row = field + (axis * s->all_rows + i) * width;
            const double *below = i < s->all_rows - 1 ? row + width : row - s->periodic * i * width;
            SIMD for (ptrdiff_t j = 0; j < width; j++) most[j] = fabs(below[j] - row[j]) > most[j] ? fabs(below[j] - row[j]) : most[j];
            SIMD for (ptrdiff_t j = 1; j < width; j++) most[j] = fabs(row[j] - row[j - 1]) > most[j] ? fabs(row[j] - row[j - 1]) : most[j];
            largest = fmax(largest, s->periodic * fabs(row[0] - row[width - 1]));
        }
    for (ptrdiff_t j = 0; j < width; j++) largest = fmax(largest, most[j]);
    return largest;
}

/* The cubic B-spline through four coefficients, a fraction t of the way from the second to the third. */
INLINE double cubic(double a, double b, double c, double d, double t)
{
    const double r = 1 - t;
    return (r * r * r * a + (4 + t * t * (3 * t - 6)) * b + (4 + r * r * (3 * r - 6)) * c + t * t * t * d) * (1.0 / 6);
}

/* A spline at the displaced pixels. Its coefficients are padded by one before each axis, and two after it. */
void sample_spline(const Strip *strip, const double *coefficients, const double *displacement, double *values)
{
    const Strip s = *strip;
    const int stride = s.columns + 3;
    EACH_PARTICLE(s, displacement, {
        const Cell across = locate(x, s.columns, s.periodic), down = locate(y, s.all_rows, s.periodic);
        double rows[4];
        UNROLL for (int k = 0; k < 4; k++) {
            const double *c = coefficients + (down.before + k) * stride + across.before;
            rows[k] = cubic(c[0], c[1], c[2], c[3], across.fraction);
        }
        values[n] = cubic(rows[0], rows[1], rows[2], rows[3], down.fraction);
    })
}
