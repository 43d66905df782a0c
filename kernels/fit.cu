// The fits of the default preset, which stay on the device until they converge. `Backend.fit` says what they do, and
// backends/cpu/fitting.py has the same steps. All is float32, in coordinates about a stamp's centre.
#include "common.cuh"

constexpr int AREA = STAMP * STAMP, LEVEL = PARAMETERS, RESIDUAL = PARAMETERS + 3, TERMS = PARAMETERS + 4;
static_assert(AREA == BLOCK && TERMS * (TERMS + 1) / 2 <= BLOCK, "one thread to a block of a stamp, then to a product");

struct Problem {  // FIT_PROBLEM
    float start[PARAMETERS], mean[PARAMETERS], precision[PARAMETERS], low[PARAMETERS], high[PARAMETERS];
    float centre[2], window[3], beam[3], smoothness[3], block, error, damping;
};

struct Solution {  // FIT_SOLUTION
    float value[PARAMETERS], step[PARAMETERS], covariance[4][4], variance[4], change, damping, rms;
};

__device__ inline float edge(const Problem& p, float u, float v) {
    return p.window[0] * u * u + 2 * p.window[1] * u * v + p.window[2] * v * v;
}

// One thread to a block of pixels: its mean, or NaN where it lacks a pixel or is outside the window.
extern "C" __global__ void cut_stamps(const float* image, const bool* valid, index_t height, index_t width,
                                      const float* problems, index_t count, float* stamps) {
    FOR_EACH_ITEM(n, count * AREA) {
        const Problem& p = reinterpret_cast<const Problem*>(problems)[n / AREA];
        const int side = int(p.block), across = n % STAMP - STAMP / 2, down = n % AREA / STAMP - STAMP / 2;
        const index_t x = int(p.centre[0] + 0.5f) + across * side, y = int(p.centre[1] + 0.5f) + down * side;
        bool usable = edge(p, (across + 0.5f) * side, (down + 0.5f) * side) < 1;
        usable = usable && x >= 0 && y >= 0 && x + side <= width && y + side <= height;
        float total = 0;
        for (int i = 0; usable && i < side; ++i)
            for (index_t at = (y + i) * width + x, end = at + side; at < end; ++at) total += image[at], usable = usable && valid[at];
        stamps[n] = usable ? total / (side * side) : __uint_as_float(0x7fc00000u);
    }
}

// A size matrix, widened by the blocks: the form that is 1 at half maximum, and the share of the peak that is left.
struct Shape {
    float xx, xy, yy, a, b, c, scale, share;

    __device__ Shape(float xx, float xy, float yy, float side) : xx(xx), xy(xy), yy(yy) {
        const float blur = 8 * LN2 * (side * side - 1) / 12, area = (xx + blur) * (yy + blur) - xy * xy;
        a = 4 * (yy + blur) / area, b = -4 * xy / area, c = 4 * (xx + blur) / area;
        scale = 4 * sqrtf(xx * yy - xy * xy) / area, share = sqrtf((xx * yy - xy * xy) / area);
    }

    __device__ float operator()(float dx, float dy) const { return a * dx * dx + 2 * b * dx * dy + c * dy * dy; }
};

__device__ inline Shape shape_of(const float* value, float side) {
    const float square = expf(2 * value[LOG_WIDTH]), mean = sqrtf(1 + value[PLUS] * value[PLUS] + value[CROSS] * value[CROSS]);
    return Shape(square * (mean + value[PLUS]), square * value[CROSS], square * (mean - value[PLUS]), side);
}

__device__ inline float point_at(const Problem& p, float side, float dx, float dy) {
    const Shape beam(p.beam[0], p.beam[1], p.beam[2], side);
    return beam.share * expf(-LN2 * beam(dx, dy));
}

// Eliminate one term. Swept terms hold minus their covariance, and their solution in the last column.
__device__ inline void sweep(float (*sums)[TERMS], int k) {
    const float inverse = 1 / sums[k][k];
    for (int i = 0; i < TERMS; ++i) {
        const float factor = sums[i][k] * inverse;
        if (i == k || factor == 0) continue;
        for (int j = 0; j < TERMS; ++j) sums[i][j] -= factor * sums[k][j];
        sums[i][k] = factor;
    }
    for (int j = 0; j < TERMS; ++j) sums[k][j] *= inverse;
    sums[k][k] = -inverse;
}

__device__ inline void take_step(float (*sums)[TERMS], float* curvature, const Problem& p, const Solution& old, Solution& next) {
    const float weight = sums[LEVEL][LEVEL];
    for (int k = LEVEL; k < RESIDUAL; ++k) sums[k][k] += 1e-3f, sweep(sums, k);
    next.rms = sqrtf(fmaxf(sums[RESIDUAL][RESIDUAL], 0.0f) / fmaxf(weight, 1.0f));
    const bool seen = sums[AMPLITUDE][AMPLITUDE] > 1e-3f;
    const float scale = seen ? 1 / (sums[AMPLITUDE][AMPLITUDE] * p.error * p.error) : 0.0f;
    for (int i = 0; i < TERMS; ++i)
        for (int j = 0; j < TERMS; ++j) sums[i][j] *= (i < LEVEL || i == RESIDUAL) && (j < LEVEL || j == RESIDUAL) ? scale : 0.0f;
    for (int k = 0; k < PARAMETERS; ++k) {
        const float precision = p.precision[k] + 1e-12f;
        curvature[k] = sums[k][k] = sums[k][k] * 1.00001f + precision;
        sums[k][RESIDUAL] += precision * (p.mean[k] - old.value[k]);
    }
    float upward = 0;
    for (int k = 0; k < PARAMETERS; ++k) {  // each is pulled given those before it, but neither axis comes before the other
        const float pull = k == SHIFT_Y ? upward : sums[k][RESIDUAL], value = old.value[k];
        upward = sums[SHIFT_Y][RESIDUAL];
        if ((value > p.low[k] || pull > 0) && (value < p.high[k] || pull < 0) && p.high[k] > p.low[k]) sweep(sums, k);
        else for (int j = 0; j < TERMS; ++j) sums[k][j] = sums[j][k] = 0;
    }
    float share = 1, turn = 0, lengths = 1e-12f, change = 0;
    for (int k = 0; k < PARAMETERS; ++k) {
        const float move = sums[k][RESIDUAL], room = move > 0 ? p.high[k] - old.value[k] : old.value[k] - p.low[k];
        const float reach = float(LONGEST_STEP) * (k == SHIFT_X || k == SHIFT_Y ? expf(old.value[LOG_WIDTH]) : 1.0f);
        const float longest = k <= POINT ? room : fminf(room, reach);
        if (fabsf(move) * share > longest && longest > 0) share = longest / fabsf(move);
        turn += move * old.step[k] * curvature[k];
        lengths += (move * move + old.step[k] * old.step[k]) * curvature[k];
        change = fmaxf(change, fabsf(move) / sqrtf(fmaxf(-sums[k][k], 1e-30f)));
    }
    next.damping = fminf(old.damping * (1 + turn / lengths), p.damping);  // a step back halves it
    share = fminf(share * 1.001f, next.damping);
    for (int k = 0; k < PARAMETERS; ++k) {
        const float move = next.step[k] = sums[k][RESIDUAL];
        next.value[k] = clamp(old.value[k] + share * move, p.low[k], p.high[k]);
    }
    next.change = seen ? change * next.damping : 0.0f;
    for (int k = 0; k < 4; ++k) {
        next.variance[k] = -sums[4 + k][4 + k];
        for (int j = 0; j < 4; ++j) next.covariance[k][j] = -sums[k][j];
    }
}

// One iteration, with one block to a source. It reads `before` and writes only its own row of `after`, so blocks cannot
// race. moving[0] counts the sources that the last iteration changed, and moving[1] those that this one does: when the
// first is 0, all have converged, and the launches that the host has queued ahead only copy.
extern "C" __global__ void __launch_bounds__(BLOCK, 2)
fit_step(const float* stamps, const float* table, const int* starts, const int* members, index_t count, float tolerance,
         const float* before, float* after, unsigned* moving) {
    __shared__ float terms[TERMS][AREA + 1], weighted[TERMS][AREA + 1];  // the extra column puts rows in different banks
    __shared__ float weights[AREA], sums[TERMS][TERMS], curvature[PARAMETERS];
    const Problem* problems = reinterpret_cast<const Problem*>(table);
    const Solution* olds = reinterpret_cast<const Solution*>(before);
    const int s = threadIdx.x;
    const float across = s % STAMP - (STAMP - 1) / 2.0f, down = s / STAMP - (STAMP - 1) / 2.0f;
    for (index_t n = blockIdx.x; n < count; n += gridDim.x) {
        const Problem& p = problems[n];
        const Solution& old = olds[n];
        Solution& next = reinterpret_cast<Solution*>(after)[n];
        bool restless = old.change > tolerance;
        for (int m = starts[n]; m < starts[n + 1]; ++m) restless = restless || olds[members[m]].change > float(WAKING) * tolerance;
        if (!restless || !moving[0]) {
            if (s == 0) next = old;
            continue;
        }
        const float side = p.block, seen = stamps[n * AREA + s];
        float residual = seen;
        for (int m = starts[n]; m < starts[n + 1]; ++m) {
            const Problem& other = problems[members[m]];
            const float* value = olds[members[m]].value;
            const float dx = across * side - (other.centre[0] - p.centre[0] + value[SHIFT_X]);
            const float dy = down * side - (other.centre[1] - p.centre[1] + value[SHIFT_Y]);
            const Shape shape = shape_of(value, side);
            residual -= value[AMPLITUDE] * shape.share * Profile(value[WING])(shape(dx, dy));
            if (value[POINT] > 0) residual -= value[POINT] * point_at(other, side, dx, dy);
        }
        const Shape shape = shape_of(old.value, side);
        const Profile profile(old.value[WING]);
        const float dx = across * side - old.value[SHIFT_X], dy = down * side - old.value[SHIFT_Y], q = shape(dx, dy);
        const float peak = old.value[AMPLITUDE], plain = shape.share * profile(q), fall = peak * plain * profile.fall(q);
        const float point = p.high[POINT] > 0 ? point_at(p, side, dx, dy) : 0.0f;
        const float mean = (shape.xx + shape.yy) / 2, radius = dx * dx + dy * dy, rim = edge(p, across * side, down * side);
        terms[AMPLITUDE][s] = plain, terms[POINT][s] = point, terms[LOG_WIDTH][s] = 2 * fall * q;
        terms[WING][s] = peak * (shape.share * Profile(old.value[WING] + float(WING_STEP))(q) - plain) / float(WING_STEP);
        terms[SHIFT_X][s] = 2 * fall * (shape.a * dx + shape.b * dy), terms[SHIFT_Y][s] = 2 * fall * (shape.b * dx + shape.c * dy);
        terms[PLUS][s] = fall * shape.scale * (dx * dx - dy * dy - (shape.xx - shape.yy) / 2 / mean * radius);
        terms[CROSS][s] = fall * shape.scale * (2 * dx * dy - shape.xy / mean * radius);
        terms[LEVEL][s] = 1, terms[LEVEL + 1][s] = across, terms[LEVEL + 2][s] = down;
        terms[RESIDUAL][s] = seen == seen ? residual - peak * plain - old.value[POINT] * point : 0.0f;
        weights[s] = seen == seen ? fmaxf(1 - rim * rim, 0.0f) : 0.0f;
        __syncthreads();
        for (int k = 0; k < TERMS; ++k) weighted[k][s] = weights[s] * terms[k][s];
        for (int cell = 0; cell < 4; ++cell) {  // the squares of four blocks that this one is a corner of
            const int right = cell % 2 ? 1 : -1, below = cell / 2 ? 1 : -1, x = s + right, y = s + below * STAMP, xy = y + right;
            if (unsigned(s % STAMP + right) >= STAMP || unsigned(y) >= AREA) continue;
            const float half = fminf(fminf(weights[s], weights[x]), fminf(weights[y], weights[xy])) / 2;
            const float xx = half * p.smoothness[0], slant = half * p.smoothness[1] * (right * below), yy = half * p.smoothness[2];
            for (int k = 0; k < TERMS; ++k) {
                const float* term = terms[k];
                weighted[k][s] += xx * (term[s] - term[x]) + yy * (term[s] - term[y]) + slant * (term[s] - term[xy]);
            }
        }
        __syncthreads();  // before the products read every thread's sample
        if (s < TERMS * (TERMS + 1) / 2) {  // only the products that differ
            const int k = int((sqrtf(8 * s + 1.5f) - 1) / 2), m = s - k * (k + 1) / 2;
            const auto is_free = [&](int term) { return term >= PARAMETERS || p.high[term] > p.low[term]; };
            float total = 0;
            for (int t = 0, end = is_free(k) && is_free(m) ? AREA : 0; t < end; ++t) total += weighted[k][t] * terms[m][t];
            sums[k][m] = sums[m][k] = total;
        }
        __syncthreads();
        if (s == 0) {  // the others may go on to the next source: it meets two barriers before it touches `sums`
            take_step(sums, curvature, p, old, next);
            if (next.change > tolerance) atomicAdd(moving + 1, 1u);
        }
    }
}
