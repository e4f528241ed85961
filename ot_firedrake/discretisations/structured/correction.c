/* Defect correction for a step. A generated kernel works out what the solution leaves over, and the matrix, row by
   row. The file before this one takes those rows, and finds a correction in single precision. */

#define REACH 1e-11     /* the squared reduction that single precision can be trusted with */
#define MOST_ROUNDS 6   /* three reach the rounding of double precision */

typedef double (*Run)(const Frame *frame, const double *scalars, Hook hook, void *solver);

/* Solve, starting from `guess`, until the defect is `tolerance` times the given field or `reduction` times what it was.
   The first round runs the kernel `first`, which brings a matrix if that is `fresh`, and the others run `later`.
   Returns the number of iterations, or -1 if they do not converge. */
int solve(Solver *w, Frame *frame, Run first, const double *first_scalars, Run later, const double *later_scalars,
          int fresh, double *guess, double *solution, double tolerance, double reduction)
{
    const Strip *s = &w->strip;
    const ptrdiff_t rows = (ptrdiff_t)s->rows * frame->middles;
    const unsigned control = stop_denormals();
    double goal = 0;
    int total = 0, solved = 0;
    for (int round = 0; round < MOST_ROUNDS && !solved; round++) {
        const double *base = frame->fields[SOLUTION] = round ? solution : guess;
        const int with_matrix = fresh && !round;
        w->square = 0;
        const double given = (round ? later : first)(frame, round ? later_scalars : first_scalars,
                                                     with_matrix ? take_system : take_load, w);
        double squares[2] = {w->square, given};
        sum_over_ranks(s, squares, 2);
        if (!isfinite(squares[0])) break;
        if (with_matrix) factorise(w);
        if (!round) goal = fmax(reduction * reduction * squares[0], tolerance * tolerance * fmax(squares[0], squares[1]));
        if (squares[0] <= goal) {
            if (base != solution) memcpy(solution, base, rows * s->columns * sizeof(double));
            solved = 1;
            break;
        }
        const double size = sqrt(squares[0]), wanted = goal / squares[0];
        double reached = fmax(wanted, REACH);
        const int iterations = correct(w, 1 / size, &reached);
        if (iterations < 0) break;
        total += iterations;
        for (ptrdiff_t i = 0; i < rows; i++) add_row(w, i, base + i * s->columns, size, solution + i * s->columns);
        solved = reached <= wanted;
    }
    restore_denormals(control);
    return solved ? total : -1;
}
