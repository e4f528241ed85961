/* The operator of operator.py, written into the finest grid. The caller's arrays are this rank's, without ghosts.
   Between cycles the solution's fields are free, and serve to give those arrays their ghosts. */

/* Beyond an edge that is not periodic, the ghosts repeat the edge. */
static void take(const Grid *g, const real *values, float *padded)
{
    EACH_ROW(*g, SIMD for (long x = 0; x < g->count[0]; x++) padded[row + x] = values[plain + x];)
    for (int axis = 0; axis < DIM; axis++) {
        copy_layer(g, padded, axis, 0, -1);
        copy_layer(g, padded, axis, g->count[axis] - 1, g->count[axis]);
    }
    exchange(g, padded);
}

/* Whether the links that leave the pixels at an index along an axis lead anywhere. */
INLINE int linked(const Grid *g, int axis, long index)
{
    return g->periodic || (axis == SHARED ? g->first + index < g->whole - 1 : index < g->count[axis] - 1);
}

/* Start the operator afresh. A link weighs `weights[axis]` times the mean `stiffness` of its ends, over
   sqrt(1 + softness[axis] |jump of the velocity|^2). The reaction is `mass` times the identity. */
void set_regulariser(const Grid *grid, const double *weights, const double *softness, const real *stiffness,
                     const real *velocity, const real *mass)
{
    const Grid g = *grid;
    const long width = g.count[0];
    const float *factors = field(&g, LOAD);
    take(grid, stiffness, field(&g, LOAD));
    for (int c = 0; c < DIM; c++) take(grid, velocity + c * pixels(&g), field(&g, SOLUTION + c));
    EACH_ROW(g, {
        for (int axis = 0; axis < DIM; axis++) {
            const long step = g.step[axis];
            const float weight = axis && !linked(&g, axis, axis == 1 ? y : z) ? 0 : weights[axis] / 2;
            const float soft = softness[axis];
            float *link = field(&g, LINK + axis);
            SIMD for (long n = row; n < row + width; n++) {
                float square = 0;
                EACH(c, DIM) {
                    const float jump = field(&g, SOLUTION + c)[n + step] - field(&g, SOLUTION + c)[n];
                    square += jump * jump;
                }
                link[n] = weight * (factors[n] + factors[n + step]) / sqrtf(1 + soft * square);
            }
            if (!axis && !g.periodic) link[row + width - 1] = 0;
            if (COMPRESSIBLE) memcpy(links(&g, axis, axis) + row, link + row, width * sizeof(float));
        }
        for (int k = 0; k < PAIRS; k++) {
            float *block = field(&g, BLOCK + k) + row;
            SIMD for (long x = 0; x < width; x++) block[x] = k < DIM ? mass[plain + x] : 0;
        }
    })
}

INLINE void add_outer_product(const Grid *g, long n, float weight, const float slope[DIM])
{
    EACH(c, DIM) EACH(d, c + 1) field(g, BLOCK + pair(c, d))[n] += weight * slope[c] * slope[d];
}

/* Add `curvature` times the outer product of `slopes`, which are a state's derivatives by each component. */
void add_slopes(const Grid *grid, const real *slopes, const real *curvature)
{
    const Grid g = *grid;
    EACH_ROW(g, _Pragma("GCC ivdep") for (long x = 0; x < g.count[0]; x++) {
        float slope[DIM];
        EACH(c, DIM) slope[c] = slopes[c * pixels(&g) + plain + x];
        add_outer_product(&g, row + x, curvature[plain + x], slope);
    })
}

/* The same for an image, whose slopes are its centred differences over `widths`. If COMPRESSIBLE, compression along an
   axis changes the image too, which stiffens that component's links. */
void add_image(const Grid *grid, const real *image, const real *curvature, const double *widths)
{
    const Grid g = *grid;
    const float *values = field(&g, SOLUTION);
    float inverse[DIM];
    EACH(axis, DIM) inverse[axis] = 1 / widths[axis];
    take(grid, image, field(&g, SOLUTION));
    EACH_ROW(g, {
        const float leads[3] = {1, linked(&g, 1, y), linked(&g, DIM - 1, z)};
        _Pragma("GCC ivdep") for (long x = 0; x < g.count[0]; x++) {
            const long n = row + x;
            const float weight = curvature[plain + x];
            float slope[DIM];
            EACH(axis, DIM) {
                const float compression = inverse[axis] * values[n];
                slope[axis] = inverse[axis] * (values[n + g.step[axis]] - values[n - g.step[axis]]) / 2;
                if (COMPRESSIBLE) links(&g, axis, axis)[n] += leads[axis] * weight * compression * compression;
            }
            add_outer_product(&g, n, weight, slope);
        }
        if (!g.periodic) links(&g, 0, 0)[row + g.count[0] - 1] = 0;
    })
}
