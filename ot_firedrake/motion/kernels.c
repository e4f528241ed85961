/* The loops that NumPy is slow at; kernels.py defines `real` and DIMENSION, and says what the loops compute.
   `sides` and a point's coordinates are in the order (x, y, z), and x varies fastest in memory. */

#include <stdint.h>
#include <tgmath.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 4")

/* Bring a coordinate into [0, side] by wrapping, or into [0, side - 1] by clamping. NaN becomes zero. */
INLINE real inside(real position, int side, int periodic)
{
    const real end = periodic ? side : side - 1;
    if (periodic && !(0 <= position && position < side)) position -= side * floor(position / side);
    position = position > 0 ? position : 0;
    return position < end ? position : end;
}

/* The index that stands for one just beyond the edge: from the other side, or mirrored as the spline's filter does. */
INLINE int folded(int index, int side, int periodic)
{
    if (index < 0) return periodic ? index + side : -index;
    if (index >= side) return periodic ? index - side : 2 * (side - 1) - index;
    return index;
}

/* Along one axis, the offsets and weights of the 2 pixels of linear interpolation or the 4 of a cubic B-spline. */
INLINE void stencil(const int taps, real position, int side, int periodic, int64_t stride, int64_t *offsets, real *weights)
{
    position = inside(position, side, periodic);
    const int last_cell = periodic ? side - 1 : side - 2;
    const int cell = (int)position < last_cell ? (int)position : last_cell;
    const real t = position - cell, s = 1 - t, sixth = 1.0 / 6;
    UNROLL for (int tap = 0; tap < taps; tap++) offsets[tap] = stride * folded(cell + 1 - taps / 2 + tap, side, periodic);
    if (taps == 2) {
        weights[0] = s;
        weights[1] = t;
    } else {
        weights[0] = sixth * s * s * s;
        weights[1] = sixth * (4 + t * t * (3 * t - 6));
        weights[2] = sixth * (4 + s * s * (3 * s - 6));
        weights[3] = sixth * t * t * t;
    }
}

INLINE void interpolate_with(const int taps, const int channels, const int *sides, int periodic,
                             const real *restrict field, int64_t count, const real *restrict points, real *restrict values)
{
    for (int64_t point = 0; point < count; point++) {
        int64_t offsets[3][4] = {0}, stride = channels;
        real weights[3][4] = {{1}, {1}, {1}}; /* an image is one slice of weight 1 */
        UNROLL for (int axis = 0; axis < DIMENSION; axis++) {
            stencil(taps, points[point * DIMENSION + axis], sides[axis], periodic, stride, offsets[axis], weights[axis]);
            stride *= sides[axis];
        }
        for (int channel = 0; channel < channels; channel++) {
            real sum = 0;
            for (int z = 0; z < (DIMENSION == 3 ? taps : 1); z++)
                UNROLL for (int y = 0; y < taps; y++) {
                    const real *row = field + offsets[2][z] + offsets[1][y] + channel;
                    real along_row = 0;
                    UNROLL for (int x = 0; x < taps; x++) along_row += weights[0][x] * row[offsets[0][x]];
                    sum += weights[2][z] * weights[1][y] * along_row;
                }
            values[point * channels + channel] = sum;
        }
    }
}

/* The constant arguments give the common cases loops of their own: vector fields, and grey images. */
void interpolate(int order, int channels, const int *sides, int periodic, const real *field, int64_t count,
                 const real *points, real *values)
{
    if (order == 1 && channels == DIMENSION) interpolate_with(2, DIMENSION, sides, periodic, field, count, points, values);
    else if (order == 1) interpolate_with(2, channels, sides, periodic, field, count, points, values);
    else if (channels == 1) interpolate_with(4, 1, sides, periodic, field, count, points, values);
    else interpolate_with(4, channels, sides, periodic, field, count, points, values);
}

#define BATCH 128   /* points whose stages stay in the first cache */

void kutta_step(const int *sides, int periodic, const real *field, real time, int64_t count,
                const real *restrict points, real *restrict moves, real *restrict errors)
{
    real early[BATCH * DIMENSION], middle[BATCH * DIMENSION], late[BATCH * DIMENSION], at[BATCH * DIMENSION];
    for (int64_t first = 0; first < count; first += BATCH) {
        const int size = count - first < BATCH ? count - first : BATCH, length = size * DIMENSION;
        const real *start = points + first * DIMENSION;
        interpolate_with(2, DIMENSION, sides, periodic, field, size, start, early);
        for (int k = 0; k < length; k++) at[k] = start[k] + time / 2 * early[k];
        interpolate_with(2, DIMENSION, sides, periodic, field, size, at, middle);
        for (int k = 0; k < length; k++) at[k] = start[k] + time * (2 * middle[k] - early[k]);
        interpolate_with(2, DIMENSION, sides, periodic, field, size, at, late);
        for (int point = 0; point < size; point++) {
            real square = 0;
            UNROLL for (int k = point * DIMENSION; k < (point + 1) * DIMENSION; k++) {
                const real correction = time / 6 * (early[k] + late[k] - 2 * middle[k]);
                moves[first * DIMENSION + k] = time * middle[k] + correction;
                square += correction * correction;
            }
            errors[first + point] = square;
        }
    }
}

void land(const int *sides, int periodic, real reach, int64_t count, const real *restrict points,
          const real *restrict costs, real *restrict best, int64_t *restrict winners)
{
    for (int64_t point = 0; point < count; point++) {
        /* Along each axis, the one or two pixels within reach. */
        int64_t offsets[3][2] = {0}, stride = 1;
        real squares[3][2] = {0};
        int found[3] = {1, 1, 1};
        UNROLL for (int axis = 0; axis < DIMENSION; axis++) {
            const int side = sides[axis];
            real position = points[point * DIMENSION + axis];
            if (periodic) position = inside(position, side, periodic);
            found[axis] = 0;
            if (!(position > -1 && position <= side)) continue;
            const int before = (int)floor(position);
            UNROLL for (int pixel = before; pixel < before + 2; pixel++) {
                const real distance = position - pixel;
                if (fabs(distance) >= reach || (!periodic && (pixel < 0 || pixel >= side))) continue;
                offsets[axis][found[axis]] = stride * folded(pixel, side, periodic);
                squares[axis][found[axis]++] = distance * distance;
            }
            stride *= side;
        }
        for (int z = 0; z < found[2]; z++)
            for (int y = 0; y < found[1]; y++)
                for (int x = 0; x < found[0]; x++) {
                    const int64_t pixel = offsets[0][x] + offsets[1][y] + offsets[2][z];
                    const real bid = costs[point] + squares[0][x] + squares[1][y] + squares[2][z];
                    if (bid < best[pixel]) {
                        best[pixel] = bid;
                        winners[pixel] = point;
                    }
                }
    }
}
