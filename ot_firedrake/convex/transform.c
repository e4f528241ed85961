/* The soft c-transform along the rows of an array, for transform.py. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define EMPTY -1e30 /* the logarithm of no mass */
#define CUT 15.0    /* terms below exp(-CUT) of the largest are lost in a sum of floats */
#define LANES 8     /* terms are summed this many at a time */

/* One axis of a transform. Row r of the result is log sum_j exp(values[r, j] - (x_i - y_j)^2), where
   x_i = offset + i output_step and y_j = j input_step. The terms that matter are first[r, i] <= j <= last[r, i]. */
typedef struct {
    ptrdiff_t rows, inputs, outputs;
    double offset, input_step, output_step;
    const double *values;
    double *result;
    int32_t *first, *last;
} Pass;

static inline double term(const Pass *pass, const double *row, int i, int j)
{
    const double distance = pass->offset + i * pass->output_step - j * pass->input_step;
    return row[j] - distance * distance;
}

/* exp(x) for x <= 0, to single precision. Unlike expf, it is vectorised with any C library. */
static inline float decay(float x)
{
    const float exponent = (x > -80 ? x : -80) * 1.44269504f;
    const int whole = (int)(exponent - 0.5f);
    const float r = (exponent - whole) * 0.693147181f;
    const union { int32_t bits; float value; } power = {(whole + 127) << 23};
    return power.value * (1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720)))))));
}

/* List the inputs that give the largest term for some x: the upper convex hull of row[j] - y_j^2. */
static int upper_hull(const Pass *pass, const double *row, int *hull, double *heights)
{
    int count = 0;
    for (int j = 0; j < pass->inputs; j++) {
        if (row[j] < EMPTY / 2) continue;
        const double y = j * pass->input_step, height = row[j] - y * y;
        while (count > 1) {
            const int top = count - 1, below = count - 2;
            const double rise = (heights[top] - heights[below]) * (j - hull[top]);
            if (rise > (height - heights[top]) * (hull[top] - hull[below])) break;
            count--;
        }
        hull[count] = j;
        heights[count++] = height;
    }
    return count;
}

/* Find each output's largest term, and the terms within CUT of it. All three move right as the output does. */
static void bracket(const Pass *pass, const double *row, const int *hull, int count, double *largest, int32_t *first,
                    int32_t *last)
{
    for (int i = 0, vertex = 0, j = 0; i < pass->outputs; i++) {
        while (vertex + 1 < count && term(pass, row, i, hull[vertex + 1]) >= term(pass, row, i, hull[vertex])) vertex++;
        largest[i] = term(pass, row, i, hull[vertex]);
        while (j < hull[vertex] && term(pass, row, i, j) < largest[i] - CUT) j++;
        first[i] = j;
    }
    for (int i = pass->outputs - 1, j = pass->inputs - 1; i >= 0; i--) {
        while (j > first[i] && term(pass, row, i, j) < largest[i] - CUT) j--;
        last[i] = j;
    }
}

/* Work space is 2 inputs + LANES doubles, and inputs integers. */
void soften(const Pass *given, double *work, int *hull)
{
    const Pass pass = *given;
    double *heights = work, *row = work + pass.inputs;
    for (int lane = 0; lane < LANES; lane++) row[pass.inputs + lane] = EMPTY;
    for (ptrdiff_t r = 0; r < pass.rows; r++) {
        double *result = pass.result + r * pass.outputs;
        int32_t *first = pass.first + r * pass.outputs, *last = pass.last + r * pass.outputs;
        memcpy(row, pass.values + r * pass.inputs, pass.inputs * sizeof *row);
        const int count = upper_hull(&pass, row, hull, heights);
        if (count == 0) {
            for (int i = 0; i < pass.outputs; i++) result[i] = EMPTY;
            continue;
        }
        bracket(&pass, row, hull, count, result, first, last);
        for (int i = 0; i < pass.outputs; i++) {
            float sums[LANES] = {0}, sum = 0;
            for (int j = first[i]; j <= last[i]; j += LANES) {
#pragma omp simd
                for (int lane = 0; lane < LANES; lane++) sums[lane] += decay(term(&pass, row, i, j + lane) - result[i]);
            }
            for (int lane = 0; lane < LANES; lane++) sum += sums[lane];
            result[i] += logf(sum);
        }
    }
}
