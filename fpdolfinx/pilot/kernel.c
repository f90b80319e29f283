/* The pilot's inner loops, which kernel.py compiles once and calls.

   A model's expressions arrive as a table of instructions, so a new model compiles nothing. This is C, and not Numba,
   because loading Numba takes longer than a whole solve. Arrays are by path, then coordinate, then noise channel. */

#include <math.h>
#include <string.h>

/* ---- Expressions ---- */

/* In the order of OPERATIONS in kernel.py. */
enum operation {
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, NEGATE, ABS, SIGN, MIN, MAX, FLOOR, MOD,
    SQRT, EXP, LOG, SIN, COS, TAN, ATAN, SINH, COSH, TANH, ASINH, ERF,
    LESS, AT_MOST, GREATER, AT_LEAST, EQUAL, UNEQUAL, AND, OR, NOT, SELECT
};

/* Each register holds one value for each path. An instruction is an operation, its register, and those of three
   arguments. The first registers hold the coordinates. `outputs` names those of the drift and then of the noise. */
struct program {
    long paths, dimension, channels, length;
    long *instructions, *outputs;
    double *registers, *x, *drift, *noise;
};

#define FOR_ALL(value) for (long p = 0; p < paths; p++) out[p] = (value); break

static void execute(long operation, long paths, double *restrict out, const double *a, const double *b, const double *c)
{
    switch (operation) {
    case ADD: FOR_ALL(a[p] + b[p]);
    case SUBTRACT: FOR_ALL(a[p] - b[p]);
    case MULTIPLY: FOR_ALL(a[p] * b[p]);
    case DIVIDE: FOR_ALL(a[p] / b[p]);
    case POWER: FOR_ALL(b[p] == 2 ? a[p] * a[p] : b[p] == 3 ? a[p] * a[p] * a[p] : pow(a[p], b[p]));
    case NEGATE: FOR_ALL(-a[p]);
    case ABS: FOR_ALL(fabs(a[p]));
    case SIGN: FOR_ALL(a[p] > 0 ? 1 : a[p] < 0 ? -1 : a[p]);
    case MIN: FOR_ALL(a[p] < b[p] || isnan(a[p]) ? a[p] : b[p]);
    case MAX: FOR_ALL(a[p] > b[p] || isnan(a[p]) ? a[p] : b[p]);
    case FLOOR: FOR_ALL(floor(a[p]));
    case MOD: FOR_ALL(a[p] - b[p] * floor(a[p] / b[p]));
    case SQRT: FOR_ALL(sqrt(a[p]));
    case EXP: FOR_ALL(exp(a[p]));
    case LOG: FOR_ALL(log(a[p]));
    case SIN: FOR_ALL(sin(a[p]));
    case COS: FOR_ALL(cos(a[p]));
    case TAN: FOR_ALL(tan(a[p]));
    case ATAN: FOR_ALL(atan(a[p]));
    case SINH: FOR_ALL(sinh(a[p]));
    case COSH: FOR_ALL(cosh(a[p]));
    case TANH: FOR_ALL(tanh(a[p]));
    case ASINH: FOR_ALL(asinh(a[p]));
    case ERF: FOR_ALL(erf(a[p]));
    case LESS: FOR_ALL(a[p] < b[p]);
    case AT_MOST: FOR_ALL(a[p] <= b[p]);
    case GREATER: FOR_ALL(a[p] > b[p]);
    case AT_LEAST: FOR_ALL(a[p] >= b[p]);
    case EQUAL: FOR_ALL(a[p] == b[p]);
    case UNEQUAL: FOR_ALL(a[p] != b[p]);
    case AND: FOR_ALL(a[p] != 0 && b[p] != 0);
    case OR: FOR_ALL(a[p] != 0 || b[p] != 0);
    case NOT: FOR_ALL(a[p] == 0);
    case SELECT: FOR_ALL(a[p] > 0 ? b[p] : c[p]);
    }
}

/* The drift and the noise at the points x. */
void evaluate(struct program *s)
{
    long n = s->paths, d = s->dimension, entries = d * s->channels;
    double *r = s->registers;
    for (long i = 0; i < d; i++)
        for (long p = 0; p < n; p++) r[i * n + p] = s->x[p * d + i];
    for (long *row = s->instructions; row < s->instructions + 5 * s->length; row += 5)
        execute(row[0], n, r + row[1] * n, r + row[2] * n, r + row[3] * n, r + row[4] * n);
    for (long p = 0; p < n; p++) {
        for (long i = 0; i < d; i++) s->drift[p * d + i] = r[s->outputs[i] * n + p];
        for (long k = 0; k < entries; k++) s->noise[p * entries + k] = r[s->outputs[d + k] * n + p];
    }
}

/* ---- One step of the ensemble ---- */

/* The fields are described with the class Stepper in kernel.py. */
struct stepper {
    long paths, dimension, channels;
    double *low, *high, *x, *drift, *noise, *draw, *later_drift, *later_noise;
    double *spread, *slope, *implicit, *move, *inside, *end, *heading, *beside_own_move;
};

/* Replaces b by the solution of a y = b, for square matrices, by Gauss-Jordan elimination with pivoting. */
static void solve(long d, double a[d][d], double b[d][d])
{
    for (long k = 0; k < d; k++) {
        long best = k;
        for (long i = k; i < d; i++)
            if (fabs(a[i][k]) > fabs(a[best][k])) best = i;
        double pivot = a[best][k];
        for (long j = 0; j < d; j++) {
            double left = a[best][j] / pivot, right = b[best][j] / pivot;
            a[best][j] = a[k][j];
            b[best][j] = b[k][j];
            a[k][j] = left;
            b[k][j] = right;
        }
        for (long i = 0; i < d; i++) {
            double factor = i == k ? 0 : a[i][k];
            for (long j = 0; j < d; j++) {
                a[i][j] -= factor * a[k][j];
                b[i][j] -= factor * b[k][j];
            }
        }
    }
}

static double mean(long n, long stride, const double *values)
{
    double sum = 0;
    for (long p = 0; p < n; p++) sum += values[p * stride];
    return sum / n;
}

/* The root mean square of some values less a centre. */
static double scatter(long n, long stride, const double *values, double centre)
{
    double sum = 0;
    for (long p = 0; p < n; p++) sum += (values[p * stride] - centre) * (values[p * stride] - centre);
    return sqrt(sum / n);
}

/* Least squares for drift = its mean + (x - its mean) slope. A spread is at least rounding, and a small ridge settles
   the slope along any direction in which the paths are as one. */
void fit(struct stepper *s)
{
    const double ROUNDING = 1e-11, LEAST_SPREAD = 1e-150, RIDGE = 1e-6;
    long n = s->paths, d = s->dimension;
    double centre[d], push[d], u[d], f[d], normal[d][d], slope[d][d];
    for (long i = 0; i < d; i++) {
        centre[i] = mean(n, d, s->x + i);
        push[i] = mean(n, d, s->drift + i);
        s->spread[i] = scatter(n, d, s->x + i, centre[i]) + ROUNDING * fabs(centre[i]) + LEAST_SPREAD;
        for (long j = 0; j < d; j++) {
            normal[i][j] = i == j ? RIDGE : 0;
            slope[i][j] = 0;
        }
    }
    for (long p = 0; p < n; p++) {
        for (long i = 0; i < d; i++) {
            u[i] = (s->x[p * d + i] - centre[i]) / s->spread[i];
            f[i] = (s->drift[p * d + i] - push[i]) / s->spread[i];
        }
        for (long i = 0; i < d; i++)
            for (long j = 0; j < d; j++) {
                normal[i][j] += u[i] * u[j];
                slope[i][j] += u[i] * f[j];
            }
    }
    solve(d, normal, slope);
    int is_finite = isfinite(mean(d * d, 1, slope[0]));
    for (long i = 0; i < d; i++)
        for (long j = 0; j < d; j++) s->slope[i * d + j] = is_finite ? slope[i][j] : 0;
}

/* The fitted slope in the model's own units. */
static double slope_of(const struct stepper *s, long i, long j)
{
    return s->slope[i * s->dimension + j] * (s->spread[j] / s->spread[i]);
}

/* Sets out to the row vector v times the inverse of I - slope dt/2. */
static void implicitly(const struct stepper *s, const double *v, double *out)
{
    long d = s->dimension;
    for (long j = 0; j < d; j++) {
        out[j] = 0;
        for (long i = 0; i < d; i++) out[j] += v[i] * s->implicit[i * d + j];
    }
}

/* Each path's move by the trapezoidal rule on the fit, and the point inside the walls that is nearest its end. */
void propose(struct stepper *s, double dt)
{
    long n = s->paths, d = s->dimension, m = s->channels;
    double matrix[d][d], inverse[d][d], euler[d], root = sqrt(dt);
    for (long i = 0; i < d; i++)
        for (long j = 0; j < d; j++) {
            matrix[i][j] = (i == j) - dt / 2 * s->slope[i * d + j];
            inverse[i][j] = i == j;
        }
    solve(d, matrix, inverse);
    for (long i = 0; i < d; i++)
        for (long j = 0; j < d; j++) s->implicit[i * d + j] = inverse[i][j] * (s->spread[j] / s->spread[i]);
    for (long p = 0; p < n; p++) {
        for (long i = 0; i < d; i++) {
            euler[i] = s->drift[p * d + i] * dt;
            for (long k = 0; k < m; k++) euler[i] += s->noise[(p * d + i) * m + k] * s->draw[p * m + k] * root;
        }
        implicitly(s, euler, s->move + p * d);
        for (long i = 0; i < d; i++) {
            double end = s->x[p * d + i] + s->move[p * d + i];
            s->inside[p * d + i] = end < s->low[i] ? s->low[i] : end > s->high[i] ? s->high[i] : end;
        }
    }
}

/* Adds Heun's correction, for the part of the drift's change that the fit has missed, and returns the step's error in
   spreads. That is the correction, the change of the noise, and the overshoot of any wall. */
double correct(struct stepper *s, double dt)
{
    const double STILL = 1e-9;
    long n = s->paths, d = s->dimension, m = s->channels;
    double slope[d][d], yardstick[d], squares[d], missed[d], kick[d], correction[d], change[d], root = sqrt(dt);
    for (long i = 0; i < d; i++) {
        yardstick[i] = s->spread[i] + scatter(n, d, s->move + i, 0);
        s->heading[i] = mean(n, d, s->move + i) / s->spread[i];
        squares[i] = 0;
        for (long j = 0; j < d; j++) slope[i][j] = slope_of(s, i, j);
    }
    for (long p = 0; p < n; p++) {
        const double *x = s->x + p * d, *move = s->move + p * d, *inside = s->inside + p * d;
        int is_past_a_wall = 0;
        for (long j = 0; j < d; j++) {
            missed[j] = s->later_drift[p * d + j] - s->drift[p * d + j];
            for (long i = 0; i < d; i++) missed[j] -= (inside[i] - x[i]) * slope[i][j];
            missed[j] *= dt / 2;
            kick[j] = 0;
            for (long k = 0, at = (p * d + j) * m; k < m; k++)
                kick[j] += (s->later_noise[at + k] - s->noise[at + k]) * s->draw[p * m + k] * root / 2;
            is_past_a_wall |= x[j] + move[j] < s->low[j] || x[j] + move[j] > s->high[j];
        }
        implicitly(s, missed, correction);
        implicitly(s, kick, change);
        if (is_past_a_wall && !isfinite(mean(d, 1, correction))) /* A coefficient may be infinite on the wall. */
            memset(correction, 0, sizeof correction);
        double corrected = 0, moved = 0;
        for (long i = 0; i < d; i++) {
            double error = (fabs(correction[i]) + fabs(change[i]) + fabs(x[i] + move[i] - inside[i])) / yardstick[i];
            squares[i] += error * error;
            corrected += (correction[i] / yardstick[i]) * (correction[i] / yardstick[i]);
            moved += (move[i] / yardstick[i]) * (move[i] / yardstick[i]);
            s->end[p * d + i] = x[i] + move[i] + correction[i];
        }
        s->beside_own_move[p] = sqrt(corrected) / (sqrt(moved) + STILL);
    }
    double largest = 0;
    for (long i = 0; i < d; i++)
        if (squares[i] > largest || isnan(squares[i])) largest = squares[i];
    return sqrt(largest / n);
}
