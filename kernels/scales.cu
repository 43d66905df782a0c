// Decomposition, cleaning and combination of single-scale images (Sects. 2.2-2.4).
#include "common.cuh"

// Returns the product of two complex numbers.
__device__ inline float2 times(float2 a, float2 b) { return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x); }

// Puts the spectrum of a single scale into `out`, of shape (height, width): the `modes` of an image, cropped to a
// coarser grid, shifted, and multiplied by a separable difference of Gaussians (Eq. 1). The two Gaussians nearly
// cancel, so their difference is taken in float64.
extern "C" __global__ void band_filter(const float2* modes, index_t full_height, index_t full_width, const double* rows,
                                       const double* columns, const float2* down, const float2* across, index_t height,
                                       index_t width, float2* out) {
    FOR_EACH_PIXEL(i, j, height, width) {
        const float2 mode = times(modes[(i < (height + 1) / 2 ? i : full_height - height + i) * full_width + j],
                                  times(down[i], across[j]));
        const float gain = float(rows[i] * columns[j] - rows[height + i] * columns[width + j]);
        out[i * width + j] = make_float2(mode.x * gain, mode.y * gain);
    }
}

// Adds the valid pixels to `counts`, of shape (2, HISTOGRAM_BINS), by their sign and their leading bits.
// This one pass serves every clipping iteration. Blocks meet only in integer atomics, whose order does not matter.
extern "C" __global__ void histogram(const float* image, const bool* valid, index_t count, unsigned* counts) {
    __shared__ unsigned own[2 * HISTOGRAM_BINS];
    for (int slot = threadIdx.x; slot < 2 * HISTOGRAM_BINS; slot += blockDim.x)
        own[slot] = 0;
    __syncthreads();
    FOR_EACH_ITEM(n, count) {
        if (!valid[n]) continue;
        const unsigned bits = __float_as_uint(image[n]);
        const int slot = clamp(int((bits & 0x7fffffffu) >> HISTOGRAM_SHIFT) - HISTOGRAM_FIRST, 0, HISTOGRAM_BINS - 1);
        atomicAdd(&own[(bits >> 31) * HISTOGRAM_BINS + slot], 1u);
    }
    __syncthreads();
    for (int slot = threadIdx.x; slot < 2 * HISTOGRAM_BINS; slot += blockDim.x)
        if (own[slot]) atomicAdd(&counts[slot], own[slot]);
}

// Puts whether each pixel is valid and at or above a threshold.
extern "C" __global__ void above_threshold(const float* image, const bool* valid, index_t count, float threshold,
                                           bool* out) {
    FOR_EACH_ITEM(n, count)
        out[n] = valid[n] && image[n] >= threshold;
}

// Adds each labelled pixel to the area of its cluster. Few pixels are above the threshold, so the atomics seldom
// collide.
extern "C" __global__ void cluster_areas(const int* labels, index_t count, unsigned* areas) {
    FOR_EACH_ITEM(n, count)
        if (labels[n]) atomicAdd(&areas[labels[n]], 1u);
}

// Puts the pixels of the clusters that have at least `smallest` pixels, and 0 elsewhere.
extern "C" __global__ void keep_clusters(const float* image, const int* labels, const unsigned* areas, index_t count,
                                         index_t smallest, float* out) {
    FOR_EACH_ITEM(n, count)
        out[n] = labels[n] && areas[labels[n]] >= smallest ? image[n] : 0.0f;
}

// Adds one band's clean scale to both combined images (Eqs. 6 and 8), which are `sums`, of shape (2, count).
// Bands follow one another on the stream, and a pixel has one thread.
extern "C" __global__ void combine(const float* clean, index_t count, float threshold, float gain, float weight,
                                   float* sums, bool* seen) {
    FOR_EACH_ITEM(n, count) {
        const float value = clean[n];
        if (!(value > 0)) continue;
        sums[n] += gain * fmaxf(value - threshold, 0.0f);
        sums[count + n] += weight * value;
        seen[n] = true;
    }
}

// Puts the bilinear value of an image at each of `count` positions. `positions` has all the x, then all the y, in
// pixels.
extern "C" __global__ void sample(const float* image, index_t height, index_t width, const double* positions,
                                  index_t count, double* out) {
    FOR_EACH_ITEM(n, count)
        out[n] = bilinear(image, height, width, positions[n], positions[count + n]);
}
