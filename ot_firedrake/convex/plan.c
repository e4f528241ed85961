/* Follow each pixel's mass to where the plan sends it, for plan.py. This comes after transform.c.

   The passes of a transform, last first, give the chance of each destination along the first axis, then along the
   second given the first, and so on. So a pixel's destinations form a tree with one level for each axis. */

#define MOST_AXES 3
#define OPENED 0.5 /* pixels; a fan that has opened by this much would begin to show holes */
#define PEAKED 1.2 /* a fan is densest in its middle, so its parcels must shift further than those of an even one */

typedef struct {
    int axes;
    const Pass *passes;  /* by axis */
    const double *mass;  /* of each pixel that sends */
    double least_share;  /* a branch is pruned if it has less than this share of its pixel's mass, */
    double least_mass;   /* and also less than this mass */
    double *chances;     /* work space: for each axis, `longest` numbers */
    ptrdiff_t longest;
} Plan;

/* One level of the tree: the pixel `from` along an axis sends chances[j] of a branch to each j in [first, last]. */
typedef struct { int from, first, last; ptrdiff_t rest; const double *chances; } Fork;

/* `node` indexes the pass's result with the axis moved to the front, which is how the next pass reads it.
   Branches with a chance below `least` are left to their siblings. */
static inline Fork fork_at(const Plan *plan, int axis, ptrdiff_t node, double least)
{
    const Pass *pass = plan->passes + axis;
    const ptrdiff_t rest = node % pass->rows;
    const int from = node / pass->rows;
    const ptrdiff_t output = rest * pass->outputs + from;
    const double *row = pass->values + rest * pass->inputs;
    const int first = pass->first[output], last = pass->last[output];
    double *chances = plan->chances + axis * plan->longest, best = 0, kept = 0;
    for (int j = first; j <= last; j++) {
        chances[j] = decay(term(pass, row, from, j) - pass->result[output]);
        best = chances[j] > best ? chances[j] : best;
    }
    least = least < best / 2 ? least : best / 2;
    for (int j = first; j <= last; j++) {
        chances[j] = chances[j] < least ? 0 : chances[j];
        kept += chances[j];
    }
    for (int j = first; j <= last; j++) chances[j] /= kept;
    return (Fork){from, first, last, rest * pass->inputs, chances};
}

static inline double least_mass(const Plan *plan, ptrdiff_t pixel)
{
    return fmin(plan->least_share * plan->mass[pixel], plan->least_mass);
}

static void add_moves(const Plan *plan, int axis, ptrdiff_t node, double mass, double least, double *moves, double *cost)
{
    const Pass *pass = plan->passes + axis;
    const Fork fork = fork_at(plan, axis, node, least / mass);
    for (int j = fork.first; j <= fork.last; j++) {
        const double part = mass * fork.chances[j];
        if (part == 0) continue;
        const double move = j * pass->input_step - pass->offset - fork.from * pass->output_step;
        moves[axis] += part * move;
        *cost += part * move * move;
        if (axis + 1 < plan->axes) add_moves(plan, axis + 1, fork.rest + j, part, least, moves, cost);
    }
}

/* Add each pixel's mass times its mean move to moves (pixels, axes). Returns the mean square of all moves. */
double mean_moves(const Plan *plan, double *moves)
{
    double cost = 0;
    for (ptrdiff_t pixel = 0; pixel < plan->passes->rows * plan->passes->outputs; pixel++)
        if (plan->mass[pixel] > 0)
            add_moves(plan, 0, pixel, plan->mass[pixel], least_mass(plan, pixel), moves + pixel * plan->axes, &cost);
    return cost;
}

/* For one pixel and axis: the mean of the moves that start or end there, in pixels, and how widely they spread. */
typedef struct { double mass, mean, spread; } Fan;

/* Images at several times. They have a spare pixel beyond every edge, and `images` points past the first. */
typedef struct {
    int count;
    const double *times;
    const ptrdiff_t *shape, *strides;         /* strides are between images, then along each axis */
    const ptrdiff_t *from_corner, *to_corner; /* where the two densities' boxes are in the image */
    Fan *leaving, *arriving;                  /* (pixels, axes) of the two boxes */
    double *images;
} Film;

/* The mass that goes from one pixel to another. Coordinates are in the image, and indices in the boxes. */
typedef struct { double mass; int from[MOST_AXES], to[MOST_AXES]; ptrdiff_t sender, receiver; } Parcel;

typedef void Visitor(const Plan *plan, const Film *film, const Parcel *parcel);

static void visit(const Plan *plan, const Film *film, Visitor *visitor, int axis, ptrdiff_t node, Parcel parcel)
{
    const double mass = parcel.mass;
    const ptrdiff_t row = parcel.receiver * plan->passes[axis].inputs;
    const Fork fork = fork_at(plan, axis, node, least_mass(plan, parcel.sender) / mass);
    parcel.from[axis] = film->from_corner[axis] + fork.from;
    for (int j = fork.first; j <= fork.last; j++) {
        if (fork.chances[j] == 0) continue;
        parcel.mass = mass * fork.chances[j];
        parcel.to[axis] = film->to_corner[axis] + j;
        parcel.receiver = row + j;
        if (axis + 1 < plan->axes) visit(plan, film, visitor, axis + 1, fork.rest + j, parcel);
        else visitor(plan, film, &parcel);
    }
}

static void visit_all(const Plan *plan, const Film *film, Visitor *visitor)
{
    for (ptrdiff_t pixel = 0; pixel < plan->passes->rows * plan->passes->outputs; pixel++)
        if (plan->mass[pixel] > 0) visit(plan, film, visitor, 0, pixel, (Parcel){plan->mass[pixel], .sender = pixel});
}

static void add_to_fans(const Plan *plan, const Film *film, const Parcel *parcel)
{
    Fan *ends[2] = {film->leaving + parcel->sender * plan->axes, film->arriving + parcel->receiver * plan->axes};
    for (int axis = 0; axis < plan->axes; axis++) {
        const double move = parcel->to[axis] - parcel->from[axis];
        for (int end = 0; end < 2; end++) {
            ends[end][axis].mass += parcel->mass;
            ends[end][axis].mean += parcel->mass * move;
            ends[end][axis].spread += parcel->mass * move * move;
        }
    }
}

/* Turn sums into the mean, and the width of an even spread with the same variance. */
static void finish_fans(Fan *fans, ptrdiff_t count)
{
    for (Fan *fan = fans; fan < fans + count; fan++) {
        if (fan->mass == 0) continue;
        fan->mean /= fan->mass;
        fan->spread = sqrt(12 * fmax(fan->spread / fan->mass - fan->mean * fan->mean, 0));
    }
}

void find_fans(const Plan *plan, const Film *film, ptrdiff_t senders, ptrdiff_t receivers)
{
    visit_all(plan, film, add_to_fans);
    finish_fans(film->leaving, senders * plan->axes);
    finish_fans(film->arriving, receivers * plan->axes);
}

static inline double within(double value, double least, double most)
{
    return value < least ? least : value > most ? most : value;
}

/* Share a box among three pixels in a row, and return the first. Boxes that are not a pixel apart beat against the
   grid, by up to a tenth of the density. `softening`, up to 1, turns each into a tent, which beats a fifth as much. */
static inline ptrdiff_t footprint(double place, double softening, ptrdiff_t count, double shares[3])
{
    place = within(place, 0, count - 1);
    const ptrdiff_t nearest = place + 0.5;
    const double off = place - nearest, inside = 0.5 - fabs(off);
    const double spill = softening * inside * inside / 2;
    shares[0] = nearest > 0 ? (off < 0 ? -off : 0) + spill : 0;
    shares[2] = nearest < count - 1 ? (off > 0 ? off : 0) + spill : 0;
    shares[1] = 1 - shares[0] - shares[2];
    return nearest - 1;
}

/* A parcel is a box the size of a pixel, which moves in a straight line. If every box went from centre to centre, a
   pixel that fans out would leave a lattice of holes. So as the fan opens, each box shifts to the side of the pixel
   that faces its way. A fan that closes on a pixel is treated alike. */
static void carry(const Plan *plan, const Film *film, const Parcel *parcel)
{
    const int axes = plan->axes;
    const ptrdiff_t *strides = film->strides + 1;
    const Fan *ends[2] = {film->leaving + parcel->sender * axes, film->arriving + parcel->receiver * axes};
    double sides[2][MOST_AXES], rates[2][MOST_AXES];
    for (int axis = 0; axis < axes; axis++) {
        const double soft = sqrt(6) / plan->passes[axis].input_step; /* the spread of a fan that is not stretched */
        for (int end = 0; end < 2; end++) {
            const Fan fan = ends[end][axis];
            const double stray = parcel->to[axis] - parcel->from[axis] - fan.mean;
            rates[end][axis] = fan.spread > soft ? (fan.spread - soft) / OPENED : 0;
            sides[end][axis] = fan.spread > soft ? within(PEAKED * stray / fan.spread, -1, 1) : 0;
        }
    }
    for (int k = 0; k < film->count; k++) {
        const double t = film->times[k];
        double *first = film->images + k * film->strides[0], shares[MOST_AXES][3];
        for (int axis = 0; axis < axes; axis++) {
            const double from = parcel->from[axis] + sides[0][axis] * within(t * rates[0][axis], 0, 1);
            const double to = parcel->to[axis] - sides[1][axis] * within((1 - t) * rates[1][axis], 0, 1);
            const double softening = within(4 * t * (1 - t) * (rates[0][axis] + rates[1][axis]), 0, 1);
            first += strides[axis] * footprint((1 - t) * from + t * to, softening, film->shape[axis], shares[axis]);
        }
        for (int layer = 0; layer < (axes == 2 ? 1 : 3); layer++)
            for (int row = 0; row < 3; row++) {
                const double mass = parcel->mass * (axes == 2 ? 1 : shares[0][layer]) * shares[axes - 2][row];
                double *pixels = first + layer * strides[0] + row * strides[axes - 2];
                for (int column = 0; column < 3; column++) pixels[column] += mass * shares[axes - 1][column];
            }
    }
}

void interpolate(const Plan *plan, const Film *film)
{
    visit_all(plan, film, carry);
}
