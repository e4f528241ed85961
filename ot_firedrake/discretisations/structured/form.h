/* One transport step and its adjoint, divided by h^2, in terms of the Courant numbers c = tau m / h:

       L z = E old + THETA s(c) outside,    L = M + THETA (K(c) + s(c)),    z = THETA new + (1 - THETA) old.

   s is the inflow term. tables.py defines the rest, for each of the nine kinds of pixel (3 x row class + column class)
   and nine neighbours (3 x row offset + column offset + 4), with a leading index for the transpose:

       MASS[t][kind][o], SOURCE[t][kind][o]    M and E
       ADVECTION[t][kind][o][axis][a]          K(c)[o] is the sum of these times c[axis] at neighbour a
       CONTROL[kind][axis][i][o]               the derivative of p' K(c) z by c[axis], from p at i and z at o

   The tables are constants, so unrolling leaves only their non-zero terms in the loops over inner pixels. */

enum { NW, N, NE, W, CENTRE, E, SW, S, SE };
#define INNER 4   /* the kind of a pixel that touches no edge */

INLINE int class_of(int index, int count) { return PERIODIC ? 1 : (index > 0) + (index == count - 1); }

/* Run the statements for each boundary face of a kind of pixel, with its `axis`, outward `sign` and `length`. */
#define EACH_FACE(kind, ...)                                                                  \
    if (INFLOW && (kind) != INNER)                                                            \
        for (int axis = 0; axis < 2; axis++) {                                                \
            const int classes[2] = {(kind) % 3, (kind) / 3}, sign = classes[axis] - 1;        \
            const double length = classes[1 - axis] == 1 ? 1 : EDGE_WEIGHT;                   \
            if (sign) { __VA_ARGS__ }                                                         \
        }

INLINE double entering(double speed, double rounding)
{
    return (speed * speed / sqrt(speed * speed + rounding * rounding) - speed) / 2;
}

INLINE double entering_slope(double speed, double rounding)
{
    const double square = speed * speed + rounding * rounding;
    return (speed * (square + rounding * rounding) / (square * sqrt(square)) - 1) / 2;
}

#ifdef __SSE__
#include <xmmintrin.h>
/* Recurrences decay into denormal numbers where an image is black, and those are a hundred times slower. */
#define WITHOUT_DENORMALS(...)                      \
    {                                               \
        const unsigned control = _mm_getcsr();      \
        _mm_setcsr(control | 0x8040);               \
        __VA_ARGS__                                 \
        _mm_setcsr(control);                        \
    }
#else
#define WITHOUT_DENORMALS(...) { __VA_ARGS__ }
#endif
