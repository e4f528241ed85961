/* Compare small patches of two images, for patches.py.

   An image is padded by MARGIN, and holds each pixel's LANES channels side by side. A flow is two whole planes, of x and
   of y. Each function works on the pixels that it is given, so that ranks can share them out. */
#include <math.h>

#define INLINE static inline __attribute__((always_inline))
#define EACH(index, count) _Pragma("GCC unroll 5") for (int index = 0; index < (count); index++)
#define RADIUS 2
#define WIDTH (2 * RADIUS + 1)

typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4)));
typedef float Line __attribute__((vector_size(16 * LANES), aligned(4)));   /* four pixels */
typedef int LaneBits __attribute__((vector_size(4 * LANES)));
typedef int LineBits __attribute__((vector_size(16 * LANES)));

#define MAGNITUDE(Bits, values) ((__typeof__(values))((Bits)(values) & 0x7fffffff))

/* A pixel of the first image, and the place in the last to which some motion takes it. */
typedef struct {
    const Lanes *first, *last;
    long stride;
    float across, down;
} Match;

INLINE int lands_inside(const Pair *p, int x, int y, float u, float v)
{
    return x + u > -0.5f && x + u < p->columns - 0.5f && y + v > -0.5f && y + v < p->rows - 0.5f;
}

INLINE const Lanes *pixel(const Pair *p, const void *image, int x, int y)
{
    return (const Lanes *)image + (long)(y + MARGIN) * (p->columns + 2 * MARGIN) + x + MARGIN;
}

/* The motion must land inside. */
INLINE Match match(const Pair *p, int x, int y, float u, float v)
{
    const float column = floorf(x + u), row = floorf(y + v);
    return (Match){pixel(p, p->first, x, y), pixel(p, p->last, column, row), p->columns + 2 * MARGIN, x + u - column, y + v - row};
}

/* The differences at an offset from the match, for a type that holds one pixel or four. */
#define DIFFERENCES(Type, m, offset)                                                              \
    ({                                                                                            \
        const Lanes *at = (m).last + (offset), *below = at + (m).stride;                          \
        const Type top = *(const Type *)at + (m).across * (*(const Type *)(at + 1) - *(const Type *)at);          \
        const Type bottom = *(const Type *)below + (m).across * (*(const Type *)(below + 1) - *(const Type *)below); \
        top + (m).down * (bottom - top) - *(const Type *)((m).first + (offset));                  \
    })

INLINE float total(Lanes values)
{
    float sum = 0;
    EACH(c, LANES) sum += values[c];
    return sum;
}

/* The mean over a patch of the absolute differences, summed over the channels. */
INLINE float patch_error(const Pair *p, int x, int y, float u, float v)
{
    const Match m = match(p, x, y, u, v);
    Line four = {0};
    Lanes fifth = {0};
    EACH(i, WIDTH) {
        const long start = (i - RADIUS) * m.stride - RADIUS;
        four += MAGNITUDE(LineBits, DIFFERENCES(Line, m, start));
        fifth += MAGNITUDE(LaneBits, DIFFERENCES(Lanes, m, start + 4));
    }
    EACH(j, 4) fifth += ((const Lanes *)&four)[j];
    return total(fifth) / (WIDTH * WIDTH);
}

/* The error of each single pixel in some rows; zero where it leaves the image. */
void pixel_errors(const Pair *p, const float *flow, int first_row, int rows, float *errors)
{
    const long size = (long)p->rows * p->columns;
    for (int y = first_row; y < first_row + rows; y++)
        for (int x = 0; x < p->columns; x++) {
            const float u = flow[(long)y * p->columns + x], v = flow[size + (long)y * p->columns + x];
            *errors++ = lands_inside(p, x, y, u, v) ? total(MAGNITUDE(LaneBits, DIFFERENCES(Lanes, match(p, x, y, u, v), 0))) : 0;
        }
}

/* Give each pixel of some rows the motion of another, at one of the `offsets` (count, 2), if that shrinks its patch's
   error by the factor `gain`. Motions within `alike` pixels of the best so far are not tried. */
void borrow(const Pair *p, const float *flow, int first_row, int rows, const int *offsets, int count, float alike, float gain,
            float *result)
{
    const long size = (long)p->rows * p->columns, own_size = (long)rows * p->columns;
    for (int y = first_row; y < first_row + rows; y++)
        for (int x = 0; x < p->columns; x++) {
            float u = flow[(long)y * p->columns + x], v = flow[size + (long)y * p->columns + x], best = -1;
            for (int k = 0; k < count; k++) {
                const unsigned column = x + offsets[2 * k], row = y + offsets[2 * k + 1];
                if (column >= (unsigned)p->columns || row >= (unsigned)p->rows) continue;
                const float other_u = flow[(long)row * p->columns + column], other_v = flow[size + (long)row * p->columns + column];
                if (fabsf(other_u - u) + fabsf(other_v - v) < alike) continue;
                if (!lands_inside(p, x, y, u, v) || !lands_inside(p, x, y, other_u, other_v)) continue;
                if (best < 0) best = patch_error(p, x, y, u, v);
                const float error = patch_error(p, x, y, other_u, other_v);
                if (error < gain * best) {
                    best = error;
                    u = other_u;
                    v = other_v;
                }
            }
            result[(long)(y - first_row) * p->columns + x] = u;
            result[own_size + (long)(y - first_row) * p->columns + x] = v;
        }
}

/* For each of `count` seeds (x, y), try the patch at each of `options` places (x, y) within `reach` of it. Write its best
   place, that one's error, and the least error of the places that are not beside it. */
void search(const Pair *p, const int *seeds, int count, const int *places, int options, int reach, float *errors, int *found,
            float *least)
{
    for (int s = 0; s < count; s++) {
        const int x = seeds[2 * s], y = seeds[2 * s + 1];
        int best = 0;
        for (int k = 0; k < options; k++) {
            const int u = places[2 * k] - x, v = places[2 * k + 1] - y;
            errors[k] = INFINITY;
            if (u * u + v * v > reach * reach) continue;
            const Lanes *first = pixel(p, p->first, x - RADIUS, y - RADIUS), *last = pixel(p, p->last, x + u - RADIUS, y + v - RADIUS);
            Line four = {0};
            Lanes fifth = {0};
            EACH(i, WIDTH) {
                const long start = i * (p->columns + 2 * MARGIN);
                four += MAGNITUDE(LineBits, *(const Line *)(last + start) - *(const Line *)(first + start));
                fifth += MAGNITUDE(LaneBits, last[start + 4] - first[start + 4]);
            }
            EACH(j, 4) fifth += ((const Lanes *)&four)[j];
            errors[k] = total(fifth) / (WIDTH * WIDTH);
            if (errors[k] < errors[best]) best = k;
        }
        float rival = INFINITY;
        for (int k = 0; k < options; k++) {
            const int u = places[2 * k] - places[2 * best], v = places[2 * k + 1] - places[2 * best + 1];
            if (u * u + v * v > RADIUS * RADIUS && errors[k] < rival) rival = errors[k];
        }
        found[s] = best;
        least[2 * s] = errors[best];
        least[2 * s + 1] = rival;
    }
}

/* For each pixel of the last image, the pixel of the first that lands on it with the least error, or -1 if none does.
   A pixel is `hidden` if its place goes to one that is not its neighbour. */
void arrivals(const Pair *p, const float *flow, const float *errors, int *winners, float *hidden)
{
    const long size = (long)p->rows * p->columns;
    for (long n = 0; n < size; n++) winners[n] = -1;
    for (int pass = 0; pass < 2; pass++)
        for (int y = 0, n = 0; y < p->rows; y++)
            for (int x = 0; x < p->columns; x++, n++) {
                hidden[n] = 0;
                if (!lands_inside(p, x, y, flow[n], flow[size + n])) continue;
                int *winner = winners + (int)(y + flow[size + n] + 0.5f) * p->columns + (int)(x + flow[n] + 0.5f);
                if (!pass && (*winner < 0 || errors[n] < errors[*winner])) *winner = n;
                if (pass && *winner != n) {
                    const int u = *winner % p->columns - x, v = *winner / p->columns - y;
                    hidden[n] = u * u + v * v > 2;
                }
            }
}
