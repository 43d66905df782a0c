// The operations of backends/protocol/peaks.py.
#include "common.cuh"

// Puts the robust sigma round each of the `pixels`, in the image's unit, and the count of values that gave it into
// `out`, of shape (count, 2). One warp takes one pixel, and its lanes hold the zone in registers.
extern "C" __global__ void local_sigmas(const float* image, const bool* valid, int height, int width, const int* zone,
                                        float softness, float normal, const int* pixels, index_t count, double* out) {
    constexpr int EACH = ZONE_POINTS / WARP;
    constexpr float MEAN_ROOT_SQUARED = 0.676f;  // of the magnitude of a unit normal value
    FOR_EACH_ITEM_BY_WARP(n, count) {
        float squares[EACH], known = 0, used = 0, roots = 0;
#pragma unroll
        for (int k = 0; k < EACH; ++k) {
            const int* offset = zone + 2 * (k * WARP + threadIdx.x % WARP);
            const int i = pixels[2 * n + 1] + offset[1], j = pixels[2 * n] + offset[0];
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
            out[2 * n] = sigma < SIGMA_FLOOR ? SIGMA_FLOOR : sigma;
            out[2 * n + 1] = used;
        }
    }
}

// Appends a row (x, y, height, pixel) to `out` for each local maximum above `least`, from row 1 on.
// The atomic gives each a place of its own, in an order that varies: the host sorts by the pixel.
// Row 0 has the count, which goes on beyond `room` so that the host can try again.
extern "C" __global__ void maxima(const float* image, const bool* valid, index_t height, index_t width, float least,
                                  index_t room, double* out) {
    FOR_EACH_PIXEL(i, j, height - 1, width - 1) {
        if (i == 0 || j == 0) continue;
        const float *here = image + i * width + j, *above = here - width, *below = here + width;
        const float value = *here;
        if (!(value > least) || value <= here[-1] || value < here[1] || !valid[i * width + j]) continue;
        if (value <= fmaxf(fmaxf(above[-1], above[0]), above[1]) || value < fmaxf(fmaxf(below[-1], below[0]), below[1]))
            continue;
        const index_t place = atomicAdd(reinterpret_cast<unsigned*>(out), 1u);
        if (place >= room) continue;
        // The top of the quadratic through the neighbours, from its gradient and its curvature.
        const float gx = (here[1] - here[-1]) / 2, gy = (below[0] - above[0]) / 2;
        const float xx = (value - here[-1]) + (value - here[1]), yy = (value - above[0]) + (value - below[0]);
        const float xy = ((above[1] - above[-1]) - (below[1] - below[-1])) / 4;
        const float determinant = fmaxf(xx * yy - xy * xy, 0.1f * xx * yy);
        const float dx = clamp((yy * gx - xy * gy) / determinant, -0.75f, 0.75f);
        const float dy = clamp((xx * gy - xy * gx) / determinant, -0.75f, 0.75f);
        double* row = out + 4 * (place + 1);
        row[0] = j + double(dx);
        row[1] = i + double(dy);
        row[2] = value + (gx * dx + gy * dy) / 2;
        row[3] = i * width + j;
    }
}
