/* Implicit Euler steps of diffusion along one axis, through linked faces only. They are their own transpose. */

typedef union {
    struct {
        Lanes *links, *inverse_pivots, *values, *seam;
    };
    Lanes *fields[4];
} Tridiagonal;

/* Eliminate without subtracting, so that rounding spares the mass and the sign however large the links are. */
static void factorise(long n, Tridiagonal t)
{
    Lanes excess = all(1);   /* a pivot less its link to the next cell */
    for (long i = 0; i < n; i++) {
        t.inverse_pivots[i] = 1 / (excess + t.links[i + 1]);
        excess = 1 + excess * (t.links[i + 1] * t.inverse_pivots[i]);
    }
}

static void substitute(long n, Tridiagonal t, Lanes *x)
{
    for (long i = 1; i < n; i++) x[i] += t.links[i] * t.inverse_pivots[i - 1] * x[i - 1];
    x[n] = ZERO;
    for (long i = n - 1; i >= 0; i--) x[i] = t.inverse_pivots[i] * (x[i] + t.links[i + 1] * x[i + 1]);
}

/* `number` is the diffusivity times a step's duration over a pixel's width squared. */
void diffuse(const Lines *lines, double number, int steps, real *values)
{
    const long n = lines->length;
    const real link = number;
    Tridiagonal t;
    lay_out(lines, t.fields, sizeof t / sizeof *t.fields);
    EACH_BUNDLE(lines, bundle) {
        if (lines->inside || !(bundle.outer || bundle.inner)) {
            find_links(lines, bundle, t.links);
            for (long i = 1; i < n; i++) t.links[i] *= link;
            t.links[n] = ZERO;
            factorise(n, t);
        }
        if (lines->periodic) {   /* the link across the seam is added by the formula of Sherman and Morrison */
            for (long i = 0; i < n; i++) t.seam[i] = all((i == 0) - (i == n - 1));
            substitute(n, t, t.seam);
        }
        read_bundle(lines, bundle, n, values, t.values);
        for (int step = 0; step < steps; step++) {
            substitute(n, t, t.values);
            if (!lines->periodic) continue;
            const Lanes flux = link * (t.values[0] - t.values[n - 1]) / (1 + link * (t.seam[0] - t.seam[n - 1]));
            for (long i = 0; i < n; i++) t.values[i] -= flux * t.seam[i];
        }
        write_bundle(lines, bundle, t.values, 0, values);
    }
}
