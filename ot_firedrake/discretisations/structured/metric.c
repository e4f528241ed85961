/* The operator of metric.py, written into the finest stage of the multigrid. */

/* `curvature` is the misfit's second derivative at each pixel, over h^2 and the number of `samples` of the state.
   `lines` has room for four rows, and two more for each sample. */
void set_metric(const Stage *stage, const Regulariser *r, const double *curvature, const double *const *samples, int count,
                int controls, int compressible, double *lines)
{
    const Stage g = *stage;
    const Strip *s = &g.strip;
    const ptrdiff_t width = s->columns, size = s->rows * width, last = width - 1;
    double *xx = lines, *yy = xx + width, *xy = yy + width, *squares = xy + width;
    Field fields[count];
    for (int k = 0; k < count; k++) fields[k] = bordered(s, samples[k], lines + (4 + 2 * k) * width);
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        const int top = s->first_row + i == 0, bottom = s->first_row + i == s->all_rows - 1;
        const double spacing = top || bottom ? 1 : 0.5, energy = controls * r->energy * r->down[i];
        memset(lines, 0, 4 * width * sizeof(double));
        for (int k = 0; k < count; k++) {
            const Window y = around(s, fields[k], i);
            const double *row = y.row[1], *above = y.row[top], *below = y.row[2 - bottom];
#define ADD(slope)                                                                                                \
    {                                                                                                             \
        const double across = slope, down = spacing * (below[j] - above[j]);                                      \
        xx[j] += across * across, yy[j] += down * down, xy[j] += across * down, squares[j] += row[j] * row[j];    \
    }
            SIMD for (ptrdiff_t j = 1; j < last; j++) ADD((row[j + 1] - row[j - 1]) / 2)
            for (ptrdiff_t j = 0; j < width; j += last) ADD(j ? row[j] - row[j - 1] : row[1] - row[0])
#undef ADD
        }
        SIMD for (ptrdiff_t j = 0; j < width; j++) {
            const ptrdiff_t n = i * stride_of(s) + j, plain = i * width + j;
            const double weight = curvature[plain], drag = energy * r->across[j], compression = compressible * weight * squares[j];
            const double east = r->stiffness[plain], south = r->stiffness[size + plain];
            g.reaction[0][n] = weight * xx[j] + drag, g.reaction[1][n] = weight * yy[j] + drag, g.reaction[2][n] = weight * xy[j];
            g.east[0][n] = east + (east > 0 ? compression : 0), g.east[1][n] = east;
            g.south[0][n] = south, g.south[1][n] = south + (south > 0 ? compression : 0);
        }
    }
}
