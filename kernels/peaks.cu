// The local maxima of a single scale and their surroundings, for the default preset.
#include "common.cuh"

struct Zone {
    float sigma, used, known;
};

// All lanes of a warp call this together, and hold the zone's pixels in registers.
__device__ inline Zone read_zone(const float* image, const bool* valid, int height, int width, const int* zone,
                                 const float* softness, int row, int column) {
    constexpr int EACH = ZONE_POINTS / WARP;
    float squares[EACH], used = 0, known = 0, roots = 0;
#pragma unroll
    for (int k = 0; k < EACH; ++k) {
        const int* offset = zone + 2 * (k * WARP + threadIdx.x % WARP);
        const int i = row + offset[1], j = column + offset[0];
        const bool has = i >= 0 && i < height && j >= 0 && j < width && valid[index_t(i) * width + j];
        const float value = has ? image[index_t(i) * width + j] : 0.0f;
        const bool live = !(fabsf(value) < float(SIGMA_FLOOR));  // a NaN is kept, so that it is noticed
        squares[k] = live ? value * value : 0.0f, known += has, used += live, roots += live ? sqrtf(fabsf(value)) : 0.0f;
    }
    used = warp_sum(used), roots = warp_sum(roots) / fmaxf(used, 1);
    float sigma = roots * roots / 0.676f;
    for (int pass = 0; pass < SIGMA_ROUNDS; ++pass) {
        const float soft = softness[0] * sigma * sigma + 1e-30f;
        float total = 0;
#pragma unroll
        for (int k = 0; k < EACH; ++k) total += squares[k] / (squares[k] + soft);
        const float ratio = warp_sum(total) / fmaxf(used, 1) / softness[1];
        sigma *= ratio * ratio;
    }
    return {sigma < float(SIGMA_FLOOR) ? float(SIGMA_FLOOR) : sigma, used, warp_sum(known)};
}

// The value at an offset from a pixel. Offsets are small, so float32 holds them.
__device__ inline float nearby(const float* image, int height, int width, int row, int column, float dx, float dy) {
    dx = clamp(dx, float(-column), float(width - 1 - column)), dy = clamp(dy, float(-row), float(height - 1 - row));
    const int left = column + int(floorf(dx)), top = row + int(floorf(dy)), right = lesser(left + 1, width - 1);
    const float *upper = image + index_t(top) * width, *lower = image + index_t(lesser(top + 1, height - 1)) * width;
    const float u = dx - floorf(dx), v = dy - floorf(dy);
    return (1 - v) * ((1 - u) * upper[left] + u * upper[right]) + v * ((1 - u) * lower[left] + u * lower[right]);
}

struct Lattice {
    int left, top, spacing, rows, columns;
};

// One warp to a node. `nodes` gets two images: the sigmas times their weights, and the weights.
extern "C" __global__ void node_sigmas(const float* image, const bool* valid, int height, int width, const int* zone,
                                       const float* softness, const int* lattice, float* nodes) {
    const Lattice l = *reinterpret_cast<const Lattice*>(lattice);
    FOR_EACH_ITEM_BY_WARP(n, l.rows * l.columns) {
        const int row = l.top + n / l.columns * l.spacing, column = l.left + n % l.columns * l.spacing;
        const Zone found = read_zone(image, valid, height, width, zone, softness, row, column);
        if (threadIdx.x % WARP == 0) nodes[n] = found.sigma * found.used, nodes[l.rows * l.columns + n] = found.used;
    }
}

__device__ inline float between(const float* nodes, const int* lattice, int row, int column) {
    const Lattice l = *reinterpret_cast<const Lattice*>(lattice);
    const float x = float(column - l.left) / l.spacing, y = float(row - l.top) / l.spacing;
    const float weight = nearby(nodes + l.rows * l.columns, l.rows, l.columns, 0, 0, x, y);
    const float sigma = nearby(nodes, l.rows, l.columns, 0, 0, x, y) / (weight + 1e-30f);
    return sigma < float(SIGMA_FLOOR) ? float(SIGMA_FLOOR) : sigma;
}

// Appends (x, y) of the maxima that pass the cut. The atomic gives each a place of its own, in an order that varies:
// the host sorts. `found` counts on beyond `capacity`, so that the host can try again.
extern "C" __global__ void maxima(const float* image, const bool* valid, index_t height, index_t width, const float* nodes,
                                  const int* lattice, float cut, index_t capacity, unsigned* found, double* spots) {
    FOR_EACH_PIXEL(i, j, height - 1, width - 1) {
        if (i == 0 || j == 0) continue;
        const float *here = image + i * width + j, *above = here - width, *below = here + width;
        const float value = *here;
        if (!(value > cut * float(SIGMA_FLOOR)) || value <= here[-1] || value < here[1] || !valid[i * width + j]) continue;
        if (value <= fmaxf(fmaxf(above[-1], above[0]), above[1]) || value < fmaxf(fmaxf(below[-1], below[0]), below[1]))
            continue;
        if (value < cut * between(nodes, lattice, int(i), int(j))) continue;
        const index_t place = atomicAdd(found, 1u);
        if (place >= capacity) continue;
        const float gx = (here[1] - here[-1]) / 2, gy = (below[0] - above[0]) / 2;
        const float xx = (value - here[-1]) + (value - here[1]), yy = (value - above[0]) + (value - below[0]);
        const float xy = ((above[1] - above[-1]) - (below[1] - below[-1])) / 4;
        const float determinant = fmaxf(xx * yy - xy * xy, 0.1f * xx * yy);
        spots[2 * place] = j + double(clamp((yy * gx - xy * gy) / determinant, -0.75f, 0.75f));
        spots[2 * place + 1] = i + double(clamp((xx * gy - xy * gx) / determinant, -0.75f, 0.75f));
    }
}

// One warp to a place. The first `given` places are those of `places`, and keep
// their rows of `out`. The others are the maxima, and each that passes takes a further row by an atomic. Row 0 of `out`
// has the counts: of the maxima, and of those that passed.
extern "C" __global__ void measure_peaks(const float* image, const bool* valid, int height, int width, const float* rings,
                                         const int* zones, const float* softness, const double* places, index_t given,
                                         const double* spots, index_t capacity, const unsigned* found, const float* nodes,
                                         const int* lattice, index_t room, float* out) {
    constexpr int POINTS = RINGS * RING_POINTS;
    static_assert(RING_POINTS <= WARP && ZONE_POINTS % WARP == 0, "the first ring is read in one go");
    const int lane = threadIdx.x % WARP;
    unsigned* counts = reinterpret_cast<unsigned*>(out);
    if (blockIdx.x == 0 && threadIdx.x == 0) counts[0] = *found;
    FOR_EACH_ITEM_BY_WARP(n, given + lesser(index_t(*found), capacity)) {
        const double* place = n < given ? places + 2 * n : spots + 2 * (n - given);
        const int column = int(rint(place[0])), row = int(rint(place[1]));
        const float dx = float(place[0] - column), dy = float(place[1] - row);
        const float peak = nearby(image, height, width, row, column, dx, dy);
        const auto has = [&](int i, int j) { return i >= 0 && i < height && j >= 0 && j < width && valid[index_t(i) * width + j]; };
        const bool lost = lane < RING_POINTS && !has(row + int(rintf(dy + rings[2 * lane + 1])), column + int(rintf(dx + rings[2 * lane])));
        if (n >= given && warp_sum(int(lost))) continue;
        const index_t slot = n < given ? n : given + warp_sum(lane ? 0u : atomicAdd(counts + 1, 1u));
        if (slot >= given + room) continue;
        float* result = out + (slot + 1) * PEAK_COLUMNS;
        for (int k = lane; k < POINTS; k += WARP)
            result[PEAK_RINGS + k] = nearby(image, height, width, row, column, dx + rings[2 * k], dy + rings[2 * k + 1]);
        for (int zone = 0; zone < ZONES - 1; ++zone) {
            const Zone seen = read_zone(image, valid, height, width, zones + 2 * zone * ZONE_POINTS, softness + 2 * zone, row, column);
            if (lane == 0) result[PEAK_SIGMAS + zone] = seen.sigma;
            if (lane == 0 && zone == 0) result[3] = seen.known / ZONE_POINTS;
        }
        if (lane) continue;
        result[0] = dx, result[1] = dy, result[2] = peak, result[PEAK_PIXEL] = column, result[PEAK_PIXEL + 1] = row;
        result[PEAK_RINGS - 1] = between(nodes, lattice, row, column);
    }
}
