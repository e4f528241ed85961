/* The terms of the objective. Each returns this rank's share, or else works out its derivative if given an array for it.
   `softness` is one over the squared threshold of the penalty, and zero for plain squares. */

/* Its derivative is added. */
double misfit(int count, const double *state, const double *target, const double *weights, double weight,
              double softness, double *derivative)
{
    double sum = 0;
    if (derivative) {
        SIMD for (int n = 0; n < count; n++) {
            const double error = state[n] - target[n];
            derivative[n] += weight * weights[n] * error / sqrt(1 + softness * error * error);
        }
    } else {
        SIMD for (int n = 0; n < count; n++) {
            const double square = (state[n] - target[n]) * (state[n] - target[n]);
            sum += weights[n] * square / (1 + sqrt(1 + softness * square));
        }
    }
    return weight * sum;
}

typedef struct {
    Strip strip;
    double energy, roughness, softness;   /* the weights of the velocity's squares, and of its jumps between pixels */
    const double *down, *across;          /* how much of each of this rank's rows, and each column, lies in the mesh */
    double *stiffness;                    /* each link's weight under the penalty, to the east and to the south */
    double *lines;                        /* eight rows, each with one value to spare */
} Regulariser;

/* The penalty on a jump (du, dv). With `derive`, write its flux instead, and add to the link's stiffness. */
INLINE double jump(double du, double dv, double weight, const double softness, const int derive,
                   double *flux_u, double *flux_v, double *stiffness)
{
    const double square = du * du + dv * dv, root = softness ? sqrt(1 + softness * square) : 1;
    if (!derive) return weight * square / (1 + root);
    *flux_u = weight / root * du, *flux_v = weight / root * dv;
    if (softness && stiffness) *stiffness += weight / root;
    return 0;
}

/* One pass over the rows, which keeps the fluxes through the links around the current row. */
INLINE double smoothness(const Regulariser *regulariser, const double *velocity, const double softness, const int derive,
                         double *derivative)
{
    const Regulariser r = *regulariser;
    const Strip *s = &r.strip;
    const ptrdiff_t width = s->columns, size = s->rows * width, last = width - 1, pitch = width + 1;
    const Field fields[2] = {bordered(s, velocity, r.lines), bordered(s, velocity + size, r.lines + 2 * pitch)};
    double *east_u = r.lines + 4 * pitch + 1, *east_v = east_u + pitch, *north_u = east_v + pitch - 1, *north_v = north_u + pitch;
    double sum = 0;
    if (derive) {
        const double weight = r.roughness * (s->periodic || s->first_row);
        SIMD for (ptrdiff_t j = 0; j < width; j++)
            jump(velocity[j] - fields[0].above[j], velocity[size + j] - fields[1].above[j], weight * r.across[j],
                 softness, 1, north_u + j, north_v + j, NULL);
    }
    for (ptrdiff_t i = 0; i < s->rows; i++) {
        const Window x = around(s, fields[0], i), y = around(s, fields[1], i);
        const double *u = x.row[1], *v = y.row[1], east = r.roughness * r.down[i], energy = r.energy * r.down[i];
        const double south = r.roughness * (s->periodic || s->first_row + i < s->all_rows - 1);
        double *stiffness = r.stiffness + i * width;
        SIMD for (ptrdiff_t j = 0; j < last; j++)
            sum += jump(u[j + 1] - u[j], v[j + 1] - v[j], east, softness, derive, east_u + j, east_v + j, stiffness + j);
        sum += jump(u[0] - u[last], v[0] - v[last], east * s->periodic, softness, derive, east_u + last, east_v + last, stiffness + last);
        east_u[-1] = east_u[last], east_v[-1] = east_v[last];
        SIMD for (ptrdiff_t j = 0; j < width; j++) {
            const double weight = energy * r.across[j];
            double flux_u, flux_v;
            sum += jump(x.row[2][j] - u[j], y.row[2][j] - v[j], south * r.across[j], softness, derive, &flux_u, &flux_v, stiffness + size + j);
            if (derive) {
                derivative[i * width + j] = weight * u[j] + east_u[j - 1] - east_u[j] + north_u[j] - flux_u;
                derivative[size + i * width + j] = weight * v[j] + east_v[j - 1] - east_v[j] + north_v[j] - flux_v;
                north_u[j] = flux_u, north_v[j] = flux_v;
            } else {
                sum += weight / 2 * (u[j] * u[j] + v[j] * v[j]);
            }
        }
    }
    return sum;
}

static double energy(const Regulariser *regulariser, const double *velocity, double *derivative)
{
    const Regulariser r = *regulariser;
    double sum = 0;
    for (ptrdiff_t i = 0; i < 2 * r.strip.rows; i++) {
        const ptrdiff_t row = i * r.strip.columns;
        const double weight = r.energy * r.down[i % r.strip.rows];
        if (derivative) {
            SIMD for (ptrdiff_t j = 0; j < r.strip.columns; j++) derivative[row + j] = weight * r.across[j] * velocity[row + j];
        } else {
            SIMD for (ptrdiff_t j = 0; j < r.strip.columns; j++) sum += weight * r.across[j] * velocity[row + j] * velocity[row + j];
        }
    }
    return sum / 2;
}

/* Its derivative is overwritten. Plain squares get loops of their own, without roots and divisions. */
double regularise(const Regulariser *r, const double *velocity, double *derivative)
{
    if (!r->roughness) return energy(r, velocity, derivative);
    if (r->softness) return derivative ? smoothness(r, velocity, r->softness, 1, derivative) : smoothness(r, velocity, r->softness, 0, NULL);
    return derivative ? smoothness(r, velocity, 0, 1, derivative) : smoothness(r, velocity, 0, 0, NULL);
}
