/* One level of the multigrid in metric.py. All fields are padded, and in single precision. The operator on
   a vector field x is

       (A x)[c] = sum over links of weight[c] (x[c] - x[c] across the link) + sum over d of reaction[c, d] x[d]. */

typedef struct {
    Strip strip;
    float *east[2], *south[2], *reaction[3], *inverse[3], *load[2], *solution[2], *line[2];
} Stage;

INLINE float pull(const Stage *g, int c, ptrdiff_t n, ptrdiff_t stride)
{
    const float *x = g->solution[c] + n;
    return g->load[c][n] + g->east[c][n] * (x[1] - x[0]) + g->east[c][n - 1] * (x[-1] - x[0])
           + g->south[c][n] * (x[stride] - x[0]) + g->south[c][n - stride] * (x[-stride] - x[0])
           - g->reaction[c][n] * x[0] - g->reaction[2][n] * g->solution[1 - c][n];
}

/* Where the next stage is the first that every rank holds whole, add up their parts of one of its fields. */
static void collect(const Strip *s, const Strip *next, float *field)
{
    if (s->rows < s->all_rows && next->rows == next->all_rows)
        MPI_Allreduce(MPI_IN_PLACE, field, next->rows * stride_of(next), MPI_FLOAT, MPI_SUM, MPI_Comm_f2c(s->comm));
}

/* Make the next stage's operator. Piecewise constant transfer doubles the energy of a smooth field, hence the halves. */
static void coarsen(const Stage *stage)
{
    const Strip *s = &stage->strip, *next = &stage[1].strip;
    const ptrdiff_t stride = stride_of(s), coarse_stride = stride_of(next), count = next->rows * coarse_stride;
    const ptrdiff_t pairs = s->columns / 2, shift = s->first_row - 2 * next->first_row;
    for (int field = 0; field < 7; field++) {
        const int east = field < 2, south = !east && field < 4, c = field % 2;
        const float *fine = east ? stage->east[c] : south ? stage->south[c] : stage->reaction[field - 4];
        float *coarse = east ? stage[1].east[c] : south ? stage[1].south[c] : stage[1].reaction[field - 4];
        memset(coarse, 0, count * sizeof(float));
        /* A link from a pixel to itself, across a periodic seam, carries nothing. */
        if ((east && next->columns == 1) || (south && next->all_rows == 1)) continue;
        const float left = east ? 0 : south ? 0.5 : 1, right = east || south ? 0.5 : 1;
        for (ptrdiff_t i = 0; i < s->rows; i++) {
            if (south && (s->first_row + i) % 2 == 0 && s->first_row + i < s->all_rows - 1) continue;
            const float *row = fine + i * stride;
            float *sum = coarse + (i + shift) / 2 * coarse_stride;
            SIMD for (ptrdiff_t j = 0; j < pairs; j++) sum[j] += left * row[2 * j] + right * row[2 * j + 1];
            if (s->columns % 2) sum[pairs] += right * row[2 * pairs];
        }
        collect(s, next, coarse);
    }
}

/* Finish a stage whose weights and reactions are in place, and make the `below` stages that follow it in memory. */
void prepare_stages(const Stage *stage, int below)
{
    const Stage g = *stage;
    const ptrdiff_t stride = stride_of(&g.strip);
    for (int c = 0; c < 2; c++) exchange(&g.strip, g.east[c], 1), exchange(&g.strip, g.south[c], 1);
    for (ptrdiff_t i = 0; i < g.strip.rows; i++)
        SIMD for (ptrdiff_t n = i * stride; n < i * stride + g.strip.columns; n++) {
            const double a = g.reaction[0][n] + g.east[0][n] + g.east[0][n - 1] + g.south[0][n] + g.south[0][n - stride];
            const double d = g.reaction[1][n] + g.east[1][n] + g.east[1][n - 1] + g.south[1][n] + g.south[1][n - stride];
            const double b = g.reaction[2][n], scale = 1 / (a * d - b * b);
            g.inverse[0][n] = d * scale, g.inverse[1][n] = a * scale, g.inverse[2][n] = -b * scale;
        }
    if (!below) return;
    coarsen(stage);
    prepare_stages(stage + 1, below - 1);
}

static void smooth(const Stage *stage, int colour)
{
    const Stage g = *stage;
    const Strip *s = &g.strip;
    const ptrdiff_t stride = stride_of(s);
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        const int parity = (s->first_row + i + colour) & 1;
        SIMD for (int j = 0; j < s->columns; j++) {
            const ptrdiff_t n = i * stride + j;
            const float active = (j ^ parity) & 1, u = active * pull(&g, 0, n, stride), v = active * pull(&g, 1, n, stride);
            g.line[0][j] = g.solution[0][n] + g.inverse[0][n] * u + g.inverse[2][n] * v;
            g.line[1][j] = g.solution[1][n] + g.inverse[2][n] * u + g.inverse[1][n] * v;
        }
        for (int c = 0; c < 2; c++) memcpy(g.solution[c] + i * stride, g.line[c], s->columns * sizeof(float));
    }
    for (int c = 0; c < 2; c++) exchange(s, g.solution[c], 1);
}

/* A symmetric V-cycle from zero, over this stage and the `below` stages that follow it in memory. */
static void cycle(const Stage *stage, int below)
{
    const Stage g = *stage, *coarse = stage + 1;
    const Strip *s = &g.strip;
    const ptrdiff_t stride = stride_of(s);
    for (ptrdiff_t i = 0; i < s->rows; i++)   /* the first colour has no neighbours to hear from yet */
        SIMD for (int j = 0; j < s->columns; j++) {
            const ptrdiff_t n = i * stride + j;
            const float active = (s->first_row + (int)i + j) & 1, u = active * g.load[0][n], v = active * g.load[1][n];
            g.solution[0][n] = g.inverse[0][n] * u + g.inverse[2][n] * v;
            g.solution[1][n] = g.inverse[2][n] * u + g.inverse[1][n] * v;
        }
    for (int c = 0; c < 2; c++) exchange(s, g.solution[c], 1);
    smooth(stage, 1);
    if (below) {
        const Strip *next = &coarse->strip;
        const ptrdiff_t coarse_stride = stride_of(next), count = next->rows * coarse_stride;
        const int shift = s->first_row - 2 * next->first_row;   /* not zero where the next stage is whole */
        for (int c = 0; c < 2; c++) {
            memset(coarse->load[c], 0, count * sizeof(float));
            for (ptrdiff_t i = 0; i < s->rows; i++) {
                float *load = coarse->load[c] + (i + shift) / 2 * coarse_stride;
                SIMD for (int j = 0; j < s->columns; j++) g.line[0][j] = pull(&g, c, i * stride + j, stride);
                g.line[0][s->columns] = 0;
                SIMD for (ptrdiff_t j = 0; j < next->columns; j++) load[j] += g.line[0][2 * j] + g.line[0][2 * j + 1];
            }
            collect(s, next, coarse->load[c]);
        }
        cycle(coarse, below - 1);
        for (int c = 0; c < 2; c++) {
            for (ptrdiff_t i = 0; i < s->rows; i++) {
                const float *change = coarse->solution[c] + (i + shift) / 2 * coarse_stride;
                float *x = g.solution[c] + i * stride;
                SIMD for (ptrdiff_t j = 0; j < s->columns / 2; j++) x[2 * j] += change[j], x[2 * j + 1] += change[j];
                if (s->columns % 2) x[s->columns - 1] += change[s->columns / 2];
            }
            exchange(s, g.solution[c], 1);
        }
    }
    smooth(stage, 1);
    smooth(stage, 0);
}

/* Replace each of `count` plain loads by `count` times one cycle's answer. */
void precondition(const Stage *stage, int below, float *values, int count)
{
    const Strip *s = &stage->strip;
    const ptrdiff_t stride = stride_of(s), width = s->columns, size = s->rows * width;
    for (float *field = values; field < values + 2 * count * size; field += 2 * size) {
        for (int c = 0; c < 2; c++)
            for (ptrdiff_t i = 0; i < s->rows; i++) memcpy(stage->load[c] + i * stride, field + c * size + i * width, width * sizeof(float));
        cycle(stage, below);
        for (int c = 0; c < 2; c++)
            for (ptrdiff_t i = 0; i < s->rows; i++) {
                const float *answer = stage->solution[c] + i * stride;
                SIMD for (ptrdiff_t j = 0; j < width; j++) field[c * size + i * width + j] = count * answer[j];
            }
    }
}
