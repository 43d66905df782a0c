// Shared by all kernels. NVRTC has no system headers, so none is included.
// The constants in capitals come from backends/protocol/, as -D options.
// No kernel adds floats atomically, so every result is the same from run to run.
#pragma once

typedef long long index_t;

#define WARP 32
#define ALL_LANES 0xffffffffu

// Blocks stride over rows, and consecutive threads take consecutive columns: reads coalesce, with no division.
#define FOR_EACH_PIXEL(i, j, height, width)                                           \
    for (index_t i = blockIdx.y; i < (height); i += gridDim.y)                        \
        for (index_t j = index_t(blockIdx.x) * blockDim.x + threadIdx.x; j < (width); \
             j += index_t(gridDim.x) * blockDim.x)

#define FOR_EACH_ITEM(n, count) \
    for (index_t n = index_t(blockIdx.x) * blockDim.x + threadIdx.x; n < (count); n += index_t(gridDim.x) * blockDim.x)

// All lanes of a warp get the same item, so they may shuffle.
#define FOR_EACH_ITEM_BY_WARP(n, count)                                                    \
    for (index_t n = (index_t(blockIdx.x) * blockDim.x + threadIdx.x) / WARP; n < (count); \
         n += index_t(gridDim.x) * blockDim.x / WARP)

// These return the lesser and the greater of two values, and a value kept within two limits.
template <class T> __device__ inline T lesser(T a, T b) { return b < a ? b : a; }
template <class T> __device__ inline T greater(T a, T b) { return b > a ? b : a; }
template <class T> __device__ inline T clamp(T value, T low, T high) { return lesser(greater(value, low), high); }

// Returns the sum of a value over the lanes of a warp. Every lane gets the same sum.
template <class T> __device__ inline T warp_sum(T value) {
    for (int offset = WARP / 2; offset; offset /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, offset);
    return value;
}

// Returns the bilinear value of an image at (x, y) in pixels. Beyond an edge, that edge is repeated.
__device__ inline double bilinear(const float* image, index_t height, index_t width, double x, double y) {
    x = fmin(fmax(x, 0.0), width - 1.0);
    y = fmin(fmax(y, 0.0), height - 1.0);
    const index_t left = index_t(x), top = index_t(y), right = lesser(left + 1, width - 1);
    const float *upper = image + top * width, *lower = image + lesser(top + 1, height - 1) * width;
    const double u = x - left, v = y - top;
    return (1 - v) * ((1 - u) * upper[left] + u * upper[right]) + v * ((1 - u) * lower[left] + u * lower[right]);
}

// One row of the models of backends/protocol/fits.py.
struct Model {
    double x, y, size[3], edge, cusp, body, point;
};

constexpr float LN2 = 0.69314718f;

// The profile (1 + w s q)^(-1/w) of an ellipse table, which is a Gaussian for the wing w = 0.
struct Profile {
    float wing, steepness;

    __device__ explicit Profile(float w) : wing(fmaxf(w, 1e-9f)), steepness(expm1f(LN2 * wing) / wing) {}

    __device__ float operator()(float q) const { return expf(-log1pf(wing * steepness * q) / wing); }
};
