/* The weighted median of a flow near its edges, for refinement.py. Arrays are whole, and hold one plane after another. */
#include <math.h>

#define SIMD _Pragma("omp simd")
#define SIDE 8                   /* samples along each axis of the window */
#define SAMPLES (SIDE * SIDE)
#define HALVINGS 10              /* of the samples' range, which leaves a thousandth of it */

static float weighted_median(const float *values, const float *weights, float total)
{
    float low = values[0], high = values[0];
    _Pragma("omp simd reduction(min:low) reduction(max:high)") for (int k = 0; k < SAMPLES; k++) {
        low = values[k] < low ? values[k] : low;
        high = values[k] > high ? values[k] : high;
    }
    for (int pass = 0; pass < HALVINGS; pass++) {
        const float middle = (low + high) / 2;
        float below = 0;
        _Pragma("omp simd reduction(+:below)") for (int k = 0; k < SAMPLES; k++) below += values[k] <= middle ? weights[k] : 0;
        low = 2 * below < total ? middle : low;
        high = 2 * below < total ? high : middle;
    }
    return (low + high) / 2;
}

/* Write the median (2, count) at some pixels. The window takes every second pixel. A neighbour's weight is its `trust`,
   lowered as its `guide` differs from the pixel's own by more than 1. */
void median_at(const int *pixels, long count, int rows, int columns, const float *flow, const float *guide, int channels,
               const float *trust, float *result)
{
    const long size = (long)rows * columns;
    for (long p = 0; p < count; p++) {
        const int own = pixels[p], row = own / columns, column = own % columns;
        int at[SAMPLES];
        float weights[SAMPLES] = {0}, values[SAMPLES], total = 0;
        SIMD for (int k = 0; k < SAMPLES; k++) {
            const int y = row + 2 * (k / SIDE) - SIDE + 1, x = column + 2 * (k % SIDE) - SIDE + 1;
            at[k] = (y < 0 ? 0 : y < rows ? y : rows - 1) * columns + (x < 0 ? 0 : x < columns ? x : columns - 1);
        }
        for (const float *plane = guide; plane < guide + channels * size; plane += size)
            SIMD for (int k = 0; k < SAMPLES; k++) weights[k] += (plane[at[k]] - plane[own]) * (plane[at[k]] - plane[own]);
        _Pragma("omp simd reduction(+:total)") for (int k = 0; k < SAMPLES; k++) {
            weights[k] = trust[at[k]] / ((1 + weights[k]) * (1 + weights[k]));
            total += weights[k];
        }
        for (int c = 0; c < 2; c++) {
            SIMD for (int k = 0; k < SAMPLES; k++) values[k] = flow[c * size + at[k]];
            result[c * count + p] = weighted_median(values, weights, total);
        }
    }
}
