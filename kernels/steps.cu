// The steps of a fit, from its normal equations. backends/cpu/steps.py has the same steps.
// A thread takes one stamp, or in `step_shapes` one source, and writes only to that one's notes and models.
#include "common.cuh"

constexpr int SIZE = SHAPE_PARAMETERS;
constexpr double TINY = 1e-100;
typedef double Vector[SIZE];
typedef double Matrix[SIZE][SIZE];

// The loops over small matrices stay loops. Unrolled, they would need more registers than a thread has.
#define FOR(k, count) _Pragma("unroll 1") for (int k = 0; k < (count); ++k)

// A value for the body, and one for the point within it.
struct Parts {
    double body, point;
};

// One stamp's normal equations, own model and notes.
struct Stamp {
    const float* sums;
    Model& model;
    double* note;
    __device__ double normal(int j, int k) const { return sums[j * TERMS + k]; }
};

// The arrays that every kernel begins with.
struct State {
    const float* normal;
    double* models;
    const int *starts, *members;
    double* notes;
    __device__ Stamp operator[](index_t n) const {
        return {normal + n * TERMS * TERMS, reinterpret_cast<Model*>(models)[members[starts[n]]], notes + n * NOTE_COLUMNS};
    }
};

// The numbers of `StepRules`.
struct Rules {
    double xx, xy, yy, max_size, shown, mismatch;
};

// Returns the fluxes that solve a stamp's equations for the right sides `of`.
__device__ inline Parts solved(const Stamp& stamp, Parts of) {
    const double bb = stamp.normal(BODY, BODY) * (1 + REGULARISATION) + TINY, bp = stamp.normal(BODY, POINT);
    const double pp = stamp.normal(POINT, POINT) * (1 + REGULARISATION) + TINY, determinant = bb * pp - bp * bp;
    return {(pp * of.body - bp * of.point) / determinant, (bb * of.point - bp * of.body) / determinant};
}

// Returns the fluxes that solve those equations each by itself.
__device__ inline Parts solved_alone(const Stamp& stamp, Parts of) {
    return {of.body / (stamp.normal(BODY, BODY) * (1 + REGULARISATION) + TINY),
            of.point / (stamp.normal(POINT, POINT) * (1 + REGULARISATION) + TINY)};
}

// Puts the best fluxes of each moving stamp that are not negative, and their significance.
extern "C" __global__ void best_fluxes(const float* normal, double* models, const int* starts, const int* members,
                                       double* notes, const bool* moving, index_t count, const bool* enveloped) {
    const State state{normal, models, starts, members, notes};
    FOR_EACH_ITEM(n, count) {
        if (!moving[n]) continue;
        const Stamp stamp = state[n];
        const auto right_side = [&](int term) {
            return stamp.normal(term, RESIDUAL) + stamp.normal(term, BODY) * stamp.model.body +
                   stamp.normal(term, POINT) * stamp.model.point;
        };
        const Parts of{right_side(BODY), right_side(POINT)};
        Parts best = solved(stamp, of);
        if (!(enveloped[n] && best.body > 0 && best.point > 0)) {  // the part that explains more has all the flux
            best = solved_alone(stamp, {fmax(of.body, 0.0), enveloped[n] ? fmax(of.point, 0.0) : 0.0});
            best = best.body * of.body >= best.point * of.point ? Parts{best.body, 0} : Parts{0, best.point};
        }
        const double squares = best.body * of.body + best.point * of.point;
        stamp.note[NOTE_BODY] = best.body;
        stamp.note[NOTE_POINT] = best.point;
        stamp.note[NOTE_SIGNIFICANCE] = squares > 0 ? sqrt(squares) : of.body / sqrt(stamp.normal(BODY, BODY) + TINY);
    }
}

// Moves the fluxes of the moving stamps toward their best ones, and puts each stamp's unrest.
extern "C" __global__ void relax_fluxes(const float* normal, double* models, const int* starts, const int* members,
                                        double* notes, const bool* moving, index_t count, double tolerance) {
    const State state{normal, models, starts, members, notes};
    FOR_EACH_ITEM(n, count) {
        const Stamp stamp = state[n];
        double* note = stamp.note;
        note[NOTE_UNREST] = note[NOTE_OWN_UNREST] = 0;
        if (!moving[n] || note[NOTE_MASKED] > SAMPLES - LEAST_SAMPLES) continue;
        const double body = note[NOTE_BODY] - stamp.model.body, point = note[NOTE_POINT] - stamp.model.point;
        if ((body + point) * note[NOTE_LAST_STEP] < 0) note[NOTE_DAMPING] *= FLUX_DAMPING;
        note[NOTE_LAST_STEP] = body + point;
        stamp.model.body += note[NOTE_DAMPING] * body;
        stamp.model.point += note[NOTE_DAMPING] * point;
        const double squares = stamp.normal(BODY, BODY) * body * body + 2 * stamp.normal(BODY, POINT) * body * point +
                               stamp.normal(POINT, POINT) * point * point;
        note[NOTE_UNREST] = squares > tolerance * tolerance;
        note[NOTE_OWN_UNREST] = note[NOTE_UNREST] * (note[NOTE_DAMPING] < 1);
    }
}

// Puts whether each stamp is to take another step.
extern "C" __global__ void wake(const double* notes, index_t count, int images, const int* starts, const int* others,
                                const double* overlaps, double tolerance, bool* moving) {
    FOR_EACH_ITEM(n, count) {
        const index_t source = n / images, image = n % images;
        double unrest = notes[n * NOTE_COLUMNS + NOTE_OWN_UNREST];
        for (index_t pair = starts[source]; pair < starts[source + 1]; ++pair) {
            const index_t other = index_t(others[pair]) * images + image;
            unrest += overlaps[pair * images + image] * notes[other * NOTE_COLUMNS + NOTE_UNREST];
        }
        moving[n] = unrest > tolerance;
    }
}

// Returns how far the two fluxes fall with a unit step in a column of the model. A flux of 0 stays there.
__device__ inline Parts flux_response(const Stamp& stamp, int column) {
    const bool has_body = stamp.note[NOTE_BODY] > 0, has_point = stamp.note[NOTE_POINT] > 0;
    const int term = FIRST_SHAPE_TERM + column;
    const Parts of{has_body * stamp.normal(BODY, term), has_point * stamp.normal(POINT, term)};
    return has_body && has_point ? solved(stamp, of) : solved_alone(stamp, of);
}

// Adds one image's equations in the model's seven columns, with its fluxes eliminated.
__device__ inline void add_equations(const Stamp& stamp, double weight, Matrix curvature, Vector slope) {
    FOR(k, SIZE) {
        const int term = FIRST_SHAPE_TERM + k;
        const Parts fall = flux_response(stamp, k);
        const double taken = (stamp.note[NOTE_BODY] - stamp.model.body) * stamp.normal(BODY, term) +
                             (stamp.note[NOTE_POINT] - stamp.model.point) * stamp.normal(POINT, term);
        slope[k] += weight * (stamp.normal(term, RESIDUAL) - taken);
        curvature[k][k] += weight * REGULARISATION * stamp.normal(term, term);
        FOR(j, SIZE) {
            const int row = FIRST_SHAPE_TERM + j;
            curvature[j][k] += weight * (stamp.normal(row, term) - stamp.normal(row, BODY) * fall.body -
                                         stamp.normal(row, POINT) * fall.point);
        }
    }
}

// Returns the significances of a body and of a point in one image, of whose weight a `share` counts.
// The body must be more than a point could give. A point that is kept must be more than a smaller body could give.
__device__ inline Parts two_parts(const Stamp& stamp, bool enveloped, double share, double mismatch, Matrix left) {
    const int terms[] = {RESIDUAL, POINT, BODY, FIRST_SHAPE_TERM + 2, FIRST_SHAPE_TERM + 3, FIRST_SHAPE_TERM + 4};
    const int size = enveloped ? 6 : 3;  // a source that has no point yet keeps its outline
    FOR(j, size) FOR(k, size) left[j][k] = share * stamp.normal(terms[j], terms[k]);
    const double body_precision = fabs(left[2][2] - left[1][2] * left[1][2] / (left[1][1] + TINY));
    for (int last = size - 1; last > 1; --last) {  // Gaussian elimination of all but the residual and the point
        const double pivot = left[last][last] * (1 + 100 * REGULARISATION) + TINY;
        FOR(j, last) FOR(k, last) left[j][k] -= left[j][last] * left[last][k] / pivot;
    }
    const double point_precision = fabs(left[1][1]) + TINY;
    const double point_flux = stamp.model.point + left[1][0] / point_precision;
    const double spilt = POINT_SPILL * mismatch * stamp.model.point;
    return {stamp.model.body / sqrt(1 / (body_precision + TINY) + spilt * spilt), point_flux * sqrt(point_precision)};
}

// Puts the shape parameters of a model.
__device__ inline void shape_parameters(const Model& model, const Rules& rules, Vector out) {
    const double xx = model.size[0] + rules.xx, xy = model.size[1] + rules.xy, yy = model.size[2] + rules.yy;
    const double square = sqrt(xx * yy - xy * xy);
    const Vector values = {model.x, model.y, log(square) / 2, (xx - yy) / 2 / square, xy / square, model.edge, model.cusp};
    FOR(k, SIZE) out[k] = values[k];
}

// Puts the derivatives of a model's columns by its shape parameters, each in units of its prior's scatter.
__device__ inline void chain_of(const Vector parameters, const double* shape, Matrix out) {
    const double square = exp(2 * parameters[2]), plus = parameters[3], cross = parameters[4];
    const double mean = sqrt(1 + plus * plus + cross * cross);
    const double outline[3][3] = {{2 * (mean + plus), plus / mean + 1, cross / mean},
                                  {2 * cross, 0, 1},
                                  {2 * (mean - plus), plus / mean - 1, cross / mean}};
    FOR(j, SIZE) FOR(k, SIZE) {
        const bool in_outline = j >= 2 && j <= 4 && k >= 2 && k <= 4;
        out[j][k] = shape[SHAPE_SCATTER + k] * (in_outline ? square * outline[j - 2][k - 2] : j == k);
    }
}

// Puts a matrix times a vector.
__device__ inline void times(const Matrix matrix, const Vector vector, Vector out) {
    FOR(j, SIZE) {
        out[j] = 0;
        FOR(k, SIZE) out[j] += matrix[j][k] * vector[k];
    }
}

// Inverts a positive definite matrix in place, by Gauss-Jordan elimination.
__device__ inline void invert(Matrix matrix) {
    FOR(pivot, SIZE) {
        const double scale = 1 / matrix[pivot][pivot];
        matrix[pivot][pivot] = 1;
        FOR(k, SIZE) matrix[pivot][k] *= scale;
        FOR(j, SIZE) {
            if (j == pivot) continue;
            const double factor = matrix[j][pivot];
            matrix[j][pivot] = 0;
            FOR(k, SIZE) matrix[j][k] -= factor * matrix[pivot][k];
        }
    }
}

// Gives a model the `wanted` shape parameters, as far as the bounds round the expected ones allow.
__device__ inline void bound(const Vector wanted, const double* shape, const Rules& rules, Model& model) {
    const double right = wanted[0] - shape[SHAPE_EXPECTED], down = wanted[1] - shape[SHAPE_EXPECTED + 1];
    const double share = lesser(shape[SHAPE_MOST_SHIFT] / (hypot(right, down) + 1e-30), 1.0);
    model.x = shape[SHAPE_EXPECTED] + share * right;
    model.y = shape[SHAPE_EXPECTED + 1] + share * down;

    const double square = exp(2 * lesser(wanted[2], shape[SHAPE_MOST_LOG_WIDTH])), plus = wanted[3], cross = wanted[4];
    const double mean = square * sqrt(1 + plus * plus + cross * cross) - (rules.xx + rules.yy) / 2;
    const double half = square * plus - (rules.xx - rules.yy) / 2, xy = square * cross - rules.xy;
    const double spread = hypot(half, xy), most = rules.max_size * rules.max_size;
    const double large = clamp(mean + spread, 0.0, most), small = clamp(mean - spread, 0.0, most);
    const double kept = (large - small) / 2 / (spread + TINY);
    model.size[0] = (large + small) / 2 + kept * half;
    model.size[1] = kept * xy;
    model.size[2] = (large + small) / 2 - kept * half;
    model.edge = clamp<double>(wanted[5], LEAST_EDGE, MOST_EDGE);
    model.cusp = clamp<double>(wanted[6], LEAST_CUSP, MOST_CUSP);
}

// Takes a step in the shape of a model, and puts how far each of its columns has `moved`, to first order.
__device__ inline void take_step(const Matrix curvature, const Vector slope, double* shape, const Rules& rules,
                                 Model& model, Vector moved) {
    Matrix chain, precision, covariance;
    Vector before, pull, step, taken;
    shape_parameters(model, rules, before);
    chain_of(before, shape, chain);
    FOR(j, SIZE) {  // in units of the scatters, the curvature of the priors is the identity
        pull[j] = (shape[SHAPE_EXPECTED + j] - before[j]) / shape[SHAPE_SCATTER + j];
        FOR(k, SIZE) {
            pull[j] += chain[k][j] * slope[k];
            step[k] = chain[k][j];
        }
        times(curvature, step, taken);
        FOR(i, SIZE) {
            precision[i][j] = i == j;
            FOR(k, SIZE) precision[i][j] += chain[k][i] * taken[k];
            covariance[i][j] = precision[i][j];
        }
    }
    invert(covariance);
    times(covariance, pull, step);

    double onward = 0, length = LONGEST_STEP;
    FOR(k, SIZE) {
        onward += step[k] * shape[SHAPE_LAST_STEP + k];
        length = fmax(length, fabs(step[k]));
    }
    const double last = shape[SHAPE_DAMPING], damping = onward < 0 ? DAMPING_FALL * last : fmin(DAMPING_RISE * last, 1.0);
    FOR(k, SIZE) {
        shape[SHAPE_LAST_STEP + k] = step[k] * damping * LONGEST_STEP / length;
        step[k] = before[k] + shape[SHAPE_LAST_STEP + k] * shape[SHAPE_SCATTER + k];
    }
    bound(step, shape, rules, model);

    shape_parameters(model, rules, taken);
    FOR(k, SIZE) taken[k] = (taken[k] - before[k]) / shape[SHAPE_SCATTER + k];
    times(chain, taken, moved);
    times(precision, taken, pull);
    double squares = 0, longest = 0;
    FOR(k, SIZE) {
        squares += taken[k] * pull[k];
        longest = fmax(longest, fabs(taken[k]));
    }
    shape[SHAPE_DAMPING] = damping;
    // For a bright source the errors are the mismatch of its profile, and not the noise.
    shape[SHAPE_CHANGE] = lesser(sqrt(fabs(squares)), longest / rules.mismatch);
    const double from_data = fmax(1 / fabs(covariance[LOG_WIDTH][LOG_WIDTH]) - 1, 1e-6);
    shape[SHAPE_WIDTH_ERROR] = shape[SHAPE_SCATTER + LOG_WIDTH] / sqrt(from_data);
}

// Takes one step for each moving source, and puts the `tally` of all, of shape (count, images, 3).
extern "C" __global__ void step_shapes(const float* normal, double* models, const int* starts, const int* members,
                                       double* notes, const bool* moving, index_t count, int images,
                                       const bool* enveloped, double* shapes, const double* outranked,
                                       const bool* observed, double beam_xx, double beam_xy, double beam_yy,
                                       double max_size, double shown, double mismatch, double* tally) {
    const State state{normal, models, starts, members, notes};
    const Rules rules{beam_xx, beam_xy, beam_yy, max_size, shown, mismatch};
    FOR_EACH_ITEM(source, count) {
        const index_t first = source * images;
        double *shape = shapes + source * SHAPE_COLUMNS, *own_tally = tally + 3 * first;
        FOR(image, images) {
            const Stamp stamp = state[first + image];
            own_tally[3 * image] = stamp.model.body + stamp.model.point;
            own_tally[3 * image + 1] = stamp.note[NOTE_UNREST] = stamp.note[NOTE_OWN_UNREST] = 0;
            own_tally[3 * image + 2] = moving[first];
        }
        if (!moving[first]) continue;

        Matrix curvature = {}, scratch;
        Vector slope = {}, moved;
        Parts clearest{-1e300, -1e300};
        double total = 0;
        FOR(image, images) {
            const Stamp stamp = state[first + image];
            double share = 1;
            FOR(other, images) {
                const double clearness = clamp((state[first + other].note[NOTE_SIGNIFICANCE] - shown) / CLEAR, 0.0, 1.0);
                share *= 1 - clearness * outranked[image * images + other];
            }
            const double significance = observed[image] || !enveloped[first] ? stamp.note[NOTE_SIGNIFICANCE] : 0;
            const double weight = significance > shown ? share * (1 - shown * shown / (significance * significance)) : 0;
            total += weight;
            const double in_point = stamp.note[NOTE_POINT] / (stamp.note[NOTE_POINT] + stamp.note[NOTE_BODY] + TINY);
            const double misfit = rules.mismatch * in_point * in_point * stamp.note[NOTE_POINT];
            add_equations(stamp, weight / (1 + misfit * misfit * stamp.normal(POINT, POINT)), curvature, slope);
            if (!observed[image]) continue;
            const Parts parts = two_parts(stamp, enveloped[first], share, rules.mismatch, scratch);
            clearest = {fmax(clearest.body, parts.body), fmax(clearest.point, parts.point)};
        }
        shape[SHAPE_TWO_PARTS] = fmin(clearest.body, clearest.point);
        FOR(j, SIZE) {
            slope[j] /= fmax(total, 1.0);
            FOR(k, SIZE) curvature[j][k] /= fmax(total, 1.0);
        }
        Model stepped = state[first].model;
        take_step(curvature, slope, shape, rules, stepped, moved);

        FOR(image, images) {
            const Stamp stamp = state[first + image];
            Parts flux{stamp.note[NOTE_BODY], stamp.note[NOTE_POINT]};
            FOR(k, SIZE) {
                const Parts fall = flux_response(stamp, k);
                flux = {flux.body - fall.body * moved[k], flux.point - fall.point * moved[k]};
            }
            stepped.body = greater(flux.body, 0.0);
            stepped.point = greater(flux.point, 0.0);
            own_tally[3 * image + 1] = fabs(stepped.body - stamp.model.body) + fabs(stepped.point - stamp.model.point);
            stamp.model = stepped;
            stamp.note[NOTE_UNREST] = stamp.note[NOTE_OWN_UNREST] = shape[SHAPE_CHANGE];
        }
    }
}
