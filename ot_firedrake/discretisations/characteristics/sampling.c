/* Interpolation at displaced pixels, for sampling.py.

   This rank's arrays hold one component or channel after another. A whole field holds each pixel's LANES values side
   by side, so that one vector instruction serves them all. */
#include <math.h>

#define INLINE static inline __attribute__((always_inline))
#define SIMD _Pragma("omp simd")
#define EACH(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < (count); index++)
#define VECTOR(name, count) typedef real name __attribute__((vector_size((count) * sizeof(real)), aligned(sizeof(real))))
#define SHARED (DIM - 1)   /* the axis along which ranks share the pixels */
#define CORNERS (1 << DIM)
#define RUN 64             /* pixels that are located together, before they are visited one by one */

typedef REAL real;
VECTOR(Lanes, LANES);
VECTOR(Taps, 4 * LANES);   /* four neighbours along x */

INLINE long pixels(const Box *b) { return b->count[0] * b->count[1] * b->count[2]; }

/* Run the statements for each run of `length` pixels, which starts at `start` in this rank's arrays and at `corner`. */
#define EACH_RUN(b, ...)                                                              \
    for (long z = 0; z < (b).count[2]; z++)                                           \
        for (long y = 0; y < (b).count[1]; y++)                                       \
            for (long x = 0; x < (b).count[0]; x += RUN) {                            \
                const int length = (b).count[0] - x < RUN ? (b).count[0] - x : RUN;   \
                const long start = (z * (b).count[1] + y) * (b).count[0] + x;         \
                long corner[3] = {x, y, z};                                           \
                corner[SHARED] += (b).first;                                          \
                __VA_ARGS__                                                           \
            }

/* The cells in which a run's points lie. */
typedef struct {
    int index[RUN];            /* of the first corner, in a whole field */
    int next[DIM][RUN];        /* from there to the neighbour along each axis */
    real fraction[DIM][RUN];
    real slope[DIM][RUN];      /* of the fraction by the displacement: zero where the point is held at the edge */
} Cells;

/* A point is its pixel plus `reach` times its displacement. The field has `before` and `after` more values on each axis.
   The whole pixels are split off first, so that single precision loses nothing far from the origin. */
INLINE void locate(const Box *b, const real *at, const double *reach, const long *corner, int length, int before, int after,
                   Cells *cells)
{
    int stride = 1;
    SIMD for (int k = 0; k < length; k++) cells->index[k] = 0;
    EACH(axis, DIM) {
        const int side = b->whole[axis], margin = b->margin, periodic = b->periodic, own = corner[axis];
        const real scale = reach[axis], *moves = at + axis * pixels(b), far = 1 << 22;
        SIMD for (int k = 0; k < length; k++) {
            const real move = scale * moves[k];
            const real bounded = move > -far ? (move < far ? move : far) : -far;   /* NaN stays inside the arrays too */
            const int whole = (int)bounded - (bounded < (int)bounded);
            const int cell = own + (axis ? 0 : k) + whole;
            const int turned = cell - side * (int)(cell / (real)side);
            const int wrapped = turned + (turned < 0 ? side : 0);
            const int low = !periodic & (cell < -margin), high = !periodic & (cell > side - 2 + margin);
            const int held = periodic ? wrapped : low ? -margin : high ? side - 2 + margin : cell;
            const int on_edge = (cell == side - 1 + margin) & (bounded == whole);
            cells->index[k] += stride * (held + margin);
            cells->next[axis][k] = periodic & (held == side - 1) ? stride * (1 - side) : stride;
            cells->fraction[axis][k] = low ? 0 : high ? 1 : bounded - whole;
            cells->slope[axis][k] = low | (high & !on_edge) ? 0 : scale;
        }
        stride *= side + 2 * margin + before + after;
    }
}

INLINE void find_corners(const Cells *cells, int k, long corners[CORNERS])
{
    corners[0] = cells->index[k];
    EACH(axis, DIM) EACH(c, 1 << axis) corners[(1 << axis) + c] = corners[c] + cells->next[axis][k];
}

/* Write this rank's channels into its pixels of a whole field, which start at `own`. */
void pack(const Box *box, const real *values, real *own)
{
    const long size = pixels(box);
    SIMD for (long n = 0; n < size; n++) EACH(c, LANES) own[LANES * n + c] = c < CHANNELS ? values[c * size + n] : 0;
}

/* The transpose: add those pixels to this rank's channels. */
void unpack(const Box *box, const real *own, real *values)
{
    const long size = pixels(box);
    SIMD for (long n = 0; n < size; n++) EACH(c, CHANNELS) values[c * size + n] += own[LANES * n + c];
}

#if ORDER == 1

/* result = keep at + factor field(pixel + reach at), for a vector field that is linear between pixels. */
void follow(const Box *box, const Lanes *field, const real *at, const double *reach, double keep, double factor, real *result)
{
    const Box b = *box;
    Cells cells;
    Lanes found[RUN];
    EACH_RUN(b, {
        locate(&b, at + start, reach, corner, length, 0, 0, &cells);
        for (int k = 0; k < length; k++) {
            long corners[CORNERS];
            Lanes values[CORNERS];
            find_corners(&cells, k, corners);
            EACH(c, CORNERS) values[c] = field[corners[c]];
            EACH(axis, DIM) EACH(c, CORNERS >> (axis + 1))
                values[c] = values[2 * c] + cells.fraction[axis][k] * (values[2 * c + 1] - values[2 * c]);
            found[k] = values[0];
        }
        SIMD for (int k = 0; k < length; k++)
            EACH(c, DIM) {
                const long n = c * pixels(&b) + start + k;
                result[n] = (real)keep * at[n] + (real)factor * ((real *)found)[LANES * k + c];
            }
    })
}

/* The adjoint of `follow`: given the derivative by its result, add those by the field and by `at`. */
void follow_adjoint(const Box *box, const Lanes *field, const real *at, const double *reach, double keep, double factor,
                    const real *load, Lanes *by_field, real *by_at)
{
    const Box b = *box;
    Cells cells;
    Lanes loads[RUN], slopes[DIM][RUN];
    EACH_RUN(b, {
        locate(&b, at + start, reach, corner, length, 0, 0, &cells);
        SIMD for (int k = 0; k < length; k++)
            EACH(c, LANES) ((real *)loads)[LANES * k + c] = c < DIM ? (real)factor * load[c * pixels(&b) + start + k] : 0;
        for (int k = 0; k < length; k++) {
            long corners[CORNERS];
            Lanes values[CORNERS], differences[DIM][CORNERS / 2], shares[CORNERS] = {loads[k]};
            find_corners(&cells, k, corners);
            EACH(c, CORNERS) values[c] = field[corners[c]];
            EACH(axis, DIM) {
                const real fraction = cells.fraction[axis][k];
                EACH(c, CORNERS >> (axis + 1)) {
                    EACH(done, axis) {
                        Lanes *earlier = differences[done];
                        earlier[c] = earlier[2 * c] + fraction * (earlier[2 * c + 1] - earlier[2 * c]);
                    }
                    differences[axis][c] = values[2 * c + 1] - values[2 * c];
                    values[c] = values[2 * c] + fraction * differences[axis][c];
                }
                EACH(c, 1 << axis) {
                    shares[(1 << axis) + c] = fraction * shares[c];
                    shares[c] -= shares[(1 << axis) + c];
                }
            }
            EACH(axis, DIM) slopes[axis][k] = differences[axis][0] * loads[k];
            EACH(c, CORNERS) by_field[corners[c]] += shares[c];
        }
        EACH(axis, DIM) SIMD for (int k = 0; k < length; k++) {
            const long n = axis * pixels(&b) + start + k;
            real sum = 0;
            EACH(c, LANES) sum += ((real *)slopes[axis])[LANES * k + c];
            by_at[n] += (real)keep * load[n] + cells.slope[axis][k] * sum;
        }
    })
}

#else

/* The weights of four cubic B-splines at each fraction, and their derivatives by the displacement. */
INLINE void weigh(const Cells *cells, int length, real weights[DIM][4][RUN], real slopes[DIM][4][RUN])
{
    EACH(axis, DIM) SIMD for (int k = 0; k < length; k++) {
        const real t = cells->fraction[axis][k], r = 1 - t, sixth = (real)1 / 6, half = cells->slope[axis][k] / 2;
        weights[axis][0][k] = sixth * r * r * r;
        weights[axis][1][k] = sixth * (4 + t * t * (3 * t - 6));
        weights[axis][2][k] = sixth * (4 + r * r * (3 * r - 6));
        weights[axis][3][k] = sixth * t * t * t;
        slopes[axis][0][k] = -half * r * r;
        slopes[axis][1][k] = half * t * (3 * t - 4);
        slopes[axis][2][k] = -half * r * (3 * r - 4);
        slopes[axis][3][k] = half * t * t;
    }
}

/* A cubic spline's channels at the pixels plus `reach` times `at`, and each channel's derivatives by `at`. Its
   coefficients are padded by one before each axis and two after it. */
void sample(const Box *box, const Lanes *spline, const real *at, const double *reach, real *values, real *slopes)
{
    const Box b = *box;
    const long size = pixels(&b), row = b.whole[0] + 2 * b.margin + 3, slice = row * (b.whole[1] + 2 * b.margin + 3);
    Cells cells;
    real weight[DIM][4][RUN], slope[DIM][4][RUN];
    Taps lines[DIM][RUN];   /* along x: the value, then its derivatives by the other axes */
    EACH_RUN(b, {
        locate(&b, at + start, reach, corner, length, 1, 2, &cells);
        weigh(&cells, length, weight, slope);
        for (int k = 0; k < length; k++) {
            Taps sums[3] = {0};
            EACH(j, DIM > 2 ? 4 : 1) {
                Taps value = {0}, by_y = {0};
                EACH(i, 4) {
                    const Taps taps = *(const Taps *)(spline + cells.index[k] + j * slice + i * row);
                    value += weight[1][i][k] * taps;
                    by_y += slope[1][i][k] * taps;
                }
                const real share = DIM > 2 ? weight[SHARED][j][k] : 1;
                sums[0] += share * value;
                sums[1] += share * by_y;
                sums[2] += slope[SHARED][j][k] * value;
            }
            EACH(axis, DIM) lines[axis][k] = sums[axis];
        }
        Lanes found[1 + DIM][RUN];
        for (int k = 0; k < length; k++)
            EACH(part, 1 + DIM) {
                const Lanes *taps = (const Lanes *)&lines[part ? part - 1 : 0][k];
                Lanes sum = {0};
                EACH(i, 4) sum += (part == 1 ? slope : weight)[0][i][k] * taps[i];
                found[part][k] = sum;
            }
        EACH(part, 1 + DIM) {
            if (part && !slopes) break;
            SIMD for (int k = 0; k < length; k++)
                EACH(c, CHANNELS) {
                    real *target = part ? slopes + (c * DIM + part - 1) * size : values + c * size;
                    target[start + k] = ((real *)found[part])[LANES * k + c];
                }
        }
    })
}

/* Add to `by_at` the sum over the channels of their loads times the slopes that `sample` gave. */
void sample_adjoint(const Box *box, const real *slopes, const real *loads, double factor, real *by_at)
{
    const long size = pixels(box);
    SIMD for (long n = 0; n < size; n++)
        EACH(axis, DIM) {
            real sum = 0;
            EACH(c, CHANNELS) sum += loads[c * size + n] * slopes[(c * DIM + axis) * size + n];
            by_at[axis * size + n] += (real)factor * sum;
        }
}

#endif
