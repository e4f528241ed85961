/* The terms of the objective. Each returns this rank's share, and adds its derivative to an array if given one.
   `softness` is one over the squared threshold of the penalty, and zero for plain squares. */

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

/* Half the weighted square of the velocity. Unlike the others, this one overwrites its derivative. */
double energy(int count, const double *velocity, const double *volumes, double weight, double *derivative)
{
    double sum = 0;
    if (derivative) {
        SIMD for (int n = 0; n < count; n++) derivative[n] = weight * volumes[n] * velocity[n];
    } else {
        SIMD for (int n = 0; n < count; n++) sum += volumes[n] * velocity[n] * velocity[n];
    }
    return weight * sum / 2;
}

/* The penalty on the jumps of the velocity to the east and to the south, whose weights are `links`. With a derivative,
   each link's weight under the penalty is added to `stiffness`. `work` holds four padded fields. */
INLINE double jumps(const Strip *s, const double *velocity, const double *links, double weight, double softness,
                    double *const *work, double *derivative, double *stiffness)
{
    const ptrdiff_t stride = stride_of(s), columns = s->columns, size = s->rows * columns;
    double *u = work[0], *v = work[1], *flux_u = work[2], *flux_v = work[3], sum = 0;
    pad(s, velocity, 1, u, 1);
    pad(s, velocity + size, 1, v, 1);
    for (int axis = 0; axis < 2; axis++) {
        const ptrdiff_t next = axis ? stride : 1;
        for (ptrdiff_t i = 0; i < s->rows; i++)
            SIMD for (ptrdiff_t j = 0; j < columns; j++) {
                const ptrdiff_t n = i * stride + j, link = axis * size + i * columns + j;
                const double du = u[n + next] - u[n], dv = v[n + next] - v[n], square = du * du + dv * dv;
                const double root = softness ? sqrt(1 + softness * square) : 1;
                if (derivative) {
                    const double coefficient = weight * links[link] / root;
                    flux_u[n] = coefficient * du, flux_v[n] = coefficient * dv;
                    stiffness[link] += coefficient;
                } else {
                    sum += links[link] * square / (1 + root);
                }
            }
        if (!derivative) continue;
        exchange(s, flux_u, 1);
        exchange(s, flux_v, 1);
        for (ptrdiff_t i = 0; i < s->rows; i++)
            SIMD for (ptrdiff_t j = 0; j < columns; j++) {
                const ptrdiff_t n = i * stride + j;
                derivative[i * columns + j] += flux_u[n - next] - flux_u[n];
                derivative[size + i * columns + j] += flux_v[n - next] - flux_v[n];
            }
    }
    return weight * sum;
}

/* Plain squares get loops of their own, without roots and divisions. */
double roughness(const Strip *s, const double *velocity, const double *links, double weight, double softness,
                 double *const *work, double *derivative, double *stiffness)
{
    if (softness) return jumps(s, velocity, links, weight, softness, work, derivative, stiffness);
    return jumps(s, velocity, links, weight, 0, work, derivative, stiffness);
}
