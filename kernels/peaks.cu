// The operations of backends/protocol/peaks.py.
#include "common.cuh"

// Puts the `Sigmas` of (rows, columns) nodes, which lie `spacing` pixels apart from (left, top).
// One warp takes one node, and its lanes hold the zone in registers.
extern "C" __global__ void local_sigmas(const float* image, const bool* valid, int height, int width, const int* zone,
                                        float softness, float normal, int left, int top, int spacing, index_t rows,
                                        index_t columns, float* nodes, float* least) {
    constexpr int EACH = ZONE_POINTS / WARP;
    constexpr float MEAN_ROOT_SQUARED = 0.676f;  // of the magnitude of a unit normal value
    FOR_EACH_ITEM_BY_WARP(n, rows * columns) {
        const int x = left + spacing * int(n % columns), y = top + spacing * int(n / columns);
        float squares[EACH], known = 0, used = 0, roots = 0;
#pragma unroll
        for (int k = 0; k < EACH; ++k) {
            const int* offset = zone + 2 * (k * WARP + threadIdx.x % WARP);
            const int i = y + offset[1], j = x + offset[0];
            const bool has = i >= 0 && i < height && j >= 0 && j < width && valid[index_t(i) * width + j];
            const float value = has ? fabsf(image[index_t(i) * width + j]) : 0.0f;
            const bool live = !(value < float(SIGMA_FLOOR));  // a NaN is kept, so that it is noticed
            squares[k] = live ? value * value : 0.0f;
            known += has;
            used += live;
            roots += live ? sqrtf(value) : 0.0f;
        }
        known = warp_sum(known);
        used = warp_sum(used);
        if (used > 0 && known - used <= FEW_ZEROS) used = known;
        roots = warp_sum(roots) / fmaxf(used, 1);
        float sigma = roots * roots / MEAN_ROOT_SQUARED;
        for (int pass = 0; pass < SIGMA_ROUNDS; ++pass) {
            const float soft = softness * sigma * sigma + 1e-30f;
            float total = 0;
#pragma unroll
            for (int k = 0; k < EACH; ++k)
                total += squares[k] / (squares[k] + soft);
            const float ratio = warp_sum(total) / fmaxf(used, 1) / normal;
            sigma *= ratio * ratio;
        }
        if (threadIdx.x % WARP == 0) {
            sigma = greater(sigma, float(SIGMA_FLOOR));
            nodes[n] = sigma * used;
            nodes[rows * columns + n] = used;
            // Positive floats are in the order of their bits.
            if (used > 0) atomicMin(reinterpret_cast<unsigned*>(least), __float_as_uint(sigma));
        }
    }
}

constexpr int RAY_POINTS = ANGLES * RADIUS_COUNT;

// Takes the points of the pattern to offsets in the pixels of a single scale.
struct Offsets {
    const float* pattern;
    double xx, xy, yy;
    __device__ double x(int k) const { return xx * pattern[2 * k] + xy * pattern[2 * k + 1]; }
    __device__ double y(int k) const { return xy * pattern[2 * k] + yy * pattern[2 * k + 1]; }
};

// Returns the magnitude of the pixel nearest to a place, or -1 if there is no valid one.
__device__ inline float nearest(const float* image, const bool* valid, index_t height, index_t width, double x,
                                double y) {
    if (!(x > -0.5 && x < width - 0.5 && y > -0.5 && y < height - 0.5)) return -1;
    const index_t pixel = index_t(y + 0.5) * width + index_t(x + 0.5);
    return valid[pixel] ? fabsf(image[pixel]) : -1;
}

// Returns how many peaks the scales before this one have.
__device__ inline index_t peaks_before(const unsigned* counts, int scale) {
    index_t total = 0;
    for (int earlier = 0; earlier < scale; ++earlier)
        total += counts[earlier];
    return total;
}

// Appends a row to `rows` for each peak of one scale, after those of the earlier scales, whose kernels have ended.
// The atomic gives each a place of its own, in an order that varies: the host sorts by the scale and the pixel.
// The scale's count goes on beyond `room`, so that the host can try again.
extern "C" __global__ void find_peaks(const float* image, const bool* valid, index_t height, index_t width,
                                      const float* pattern, double xx, double xy, double yy, const float* noise,
                                      const float* least, index_t noise_height, index_t noise_width,
                                      double noise_ratio, double noise_left, double noise_top, double least_over_noise,
                                      double least_drop, double least_contrast, int scale, index_t room,
                                      unsigned* counts, double* rows) {
    const Offsets offsets{pattern, xx, xy, yy};
    const float lowest = float(least_over_noise * *least);
    FOR_EACH_PIXEL(i, j, height - 1, width - 1) {
        if (i == 0 || j == 0) continue;
        const float *here = image + i * width + j, *above = here - width, *below = here + width;
        const float value = *here;
        if (!(value > lowest) || value <= here[-1] || value < here[1] || !valid[i * width + j]) continue;
        if (value <= fmaxf(fmaxf(above[-1], above[0]), above[1]) || value < fmaxf(fmaxf(below[-1], below[0]), below[1]))
            continue;
        // The top of the quadratic through the neighbours, from its gradient and its curvature.
        const float gx = (here[1] - here[-1]) / 2, gy = (below[0] - above[0]) / 2;
        const float cxx = (value - here[-1]) + (value - here[1]), cyy = (value - above[0]) + (value - below[0]);
        const float cxy = ((above[1] - above[-1]) - (below[1] - below[-1])) / 4;
        const float determinant = fmaxf(cxx * cyy - cxy * cxy, 0.1f * cxx * cyy);
        const float right = clamp((cyy * gx - cxy * gy) / determinant, -0.75f, 0.75f);
        const float down = clamp((cxx * gy - cxy * gx) / determinant, -0.75f, 0.75f);
        const double x = j + double(right), y = i + double(down), top = value + (gx * right + gy * down) / 2;

        const double node_x = noise_ratio * x + noise_left, node_y = noise_ratio * y + noise_top;
        const double weight = bilinear(noise + noise_height * noise_width, noise_height, noise_width, node_x, node_y);
        const double weighted = bilinear(noise, noise_height, noise_width, node_x, node_y);
        const double sigma = greater<double>(weighted / (weight + 1e-30), *least);
        if (!(top > least_over_noise * sigma)) continue;

        double highest = -1e300;
        bool is_cut = false;
        for (int k = DROP_RADIUS; k < RAY_POINTS / 2; k += RADIUS_COUNT) {
            const double dx = offsets.x(k), dy = offsets.y(k);
            highest = fmax(highest, bilinear(image, height, width, x + dx, y + dy) +
                                        bilinear(image, height, width, x - dx, y - dy));
            is_cut |= nearest(image, valid, height, width, x + dx, y + dy) < 0 ||
                      nearest(image, valid, height, width, x - dx, y - dy) < 0;
        }
        const double drop = 1 - highest / 2 / top;
        if (!(drop > least_drop)) continue;
        float logs = 0, used = 0;
        for (int k = RAY_POINTS; k < RAY_POINTS + AROUND_POINTS; ++k) {
            const float magnitude = nearest(image, valid, height, width, x + offsets.x(k), y + offsets.y(k));
            if (!(magnitude >= SIGMA_FLOOR)) continue;
            logs += logf(magnitude);
            used += 1;
        }
        const double around = used ? expf(logs / used - float(MEAN_LOG)) : SIGMA_FLOOR;
        if (!(top > least_contrast * around)) continue;

        const index_t place = peaks_before(counts, scale) + atomicAdd(counts + scale, 1u);
        if (place >= room) continue;
        double* row = rows + PEAK_COLUMNS * place;
        row[PEAK_X] = x;
        row[PEAK_Y] = y;
        row[PEAK_HEIGHT] = top;
        row[PEAK_AROUND] = around;
        row[PEAK_NOISE] = sigma;
        row[PEAK_DROP] = drop;
        row[PEAK_CUT] = is_cut;
        row[PEAK_SCALE] = scale;
        row[PEAK_PIXEL] = i * width + j;
    }
}

// Returns v / sqrt(1 + |v|).
__device__ inline float squashed(double value) { return float(value) / sqrtf(1 + fabsf(float(value))); }

// Puts the patches of one scale's peaks into `patches`, of shape (room, ANGLES, RAY_VALUES).
// A thread takes one point of a ray. The count of peaks is read on the device, so the host need not wait for it.
extern "C" __global__ void cut_patches(const float* image, index_t height, index_t width, const float* context,
                                       index_t context_height, index_t context_width, const float* pattern, double xx,
                                       double xy, double yy, double ratio, double left, double top, int scale,
                                       index_t room, const unsigned* counts, const double* rows, float* patches) {
    const Offsets offsets{pattern, xx, xy, yy};
    const index_t first = peaks_before(counts, scale), end = lesser<index_t>(first + counts[scale], room);
    FOR_EACH_ITEM(n, (end - first) * RAY_POINTS) {
        const index_t peak = first + n / RAY_POINTS;
        const int k = n % RAY_POINTS;
        const double* row = rows + PEAK_COLUMNS * peak;
        const double x = row[PEAK_X], y = row[PEAK_Y], dx = offsets.x(k), dy = offsets.y(k);
        const auto context_at = [&](double side) {
            return bilinear(context, context_height, context_width, ratio * (x + side * dx) + left,
                            ratio * (y + side * dy) + top);
        };
        const double centre = context_at(0), ahead = context_at(1) - centre, behind = context_at(-1) - centre;
        const double of_context = CONTEXT_SCALE / 2 / row[PEAK_HEIGHT];
        float* ray = patches + (peak * ANGLES + k / RADIUS_COUNT) * RAY_VALUES + k % RADIUS_COUNT;
        ray[0] = squashed(bilinear(image, height, width, x + dx, y + dy) / row[PEAK_HEIGHT]);
        ray[RADIUS_COUNT] = squashed(of_context * (ahead + behind));
        ray[2 * RADIUS_COUNT] = squashed(of_context * (ahead - behind));
    }
}
