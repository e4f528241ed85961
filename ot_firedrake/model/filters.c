/* Weighted sums of rows along one axis, for filters.py. The array is (outer, length, inner). */

#define SIMD _Pragma("omp simd")

typedef REAL real;

/* result[o, i, :] = the sum over t of weights[i, t] values[o, sources[i, t], :], for `count` indices i and `taps` of t. */
void combine_rows(const real *values, long outer, long length, long inner, const int *sources, const real *weights,
                  long count, long taps, real *result)
{
    enum { RUN = 64 };   /* values whose sums stay in registers */
    for (long o = 0; o < outer; o++)
        for (long i = 0; i < count; i++) {
            real *target = result + (o * count + i) * inner;
            long start = 0;
            for (; inner >= RUN && start < inner; start += RUN) {
                const long from = start < inner - RUN ? start : inner - RUN;
                real sums[RUN] = {0};
                for (long t = i * taps; t < (i + 1) * taps; t++) {
                    const real *source = values + (o * length + sources[t]) * inner + from;
                    SIMD for (int k = 0; k < RUN; k++) sums[k] += weights[t] * source[k];
                }
                SIMD for (int k = 0; k < RUN; k++) target[from + k] = sums[k];
            }
            for (; start < inner; start++) {
                real sum = 0;
                for (long t = i * taps; t < (i + 1) * taps; t++) sum += weights[t] * values[(o * length + sources[t]) * inner + start];
                target[start] = sum;
            }
        }
}

/* The same along the last axis. Lines are turned in blocks, so that the sums run across them. */
void combine_columns(const real *values, long outer, long length, const int *sources, const real *weights, long count,
                     long taps, real *turned, real *result)
{
    enum { LINES = 16 };
    real *sums = turned + LINES * length;
    for (long first = 0; first < outer; first += LINES) {
        const long lines = outer - first < LINES ? outer - first : LINES;
        for (long k = 0; k < lines; k++)
            for (long i = 0; i < length; i++) turned[LINES * i + k] = values[(first + k) * length + i];
        for (long i = 0; i < count; i++) {
            typedef real Block __attribute__((vector_size(LINES * sizeof(real)), aligned(sizeof(real))));
            Block sum = {0};
            for (long t = i * taps; t < (i + 1) * taps; t++) sum += weights[t] * ((const Block *)turned)[sources[t]];
            ((Block *)sums)[i] = sum;
        }
        for (long k = 0; k < lines; k++)
            for (long i = 0; i < count; i++) result[(first + k) * count + i] = sums[LINES * i + k];
    }
}
