// What finds filaments, with one thread to a pixel. `Backend.opening` and `Backend.crests` say what they do.
#include "common.cuh"

// Puts minus the least value on the segment round each pixel. With `raised`, it does so only where that is above `out`.
// Twice in a row, this opens an image. `segment` has `count` offsets (x, y) in pixels.
extern "C" __global__ void least_along(const float* image, index_t height, index_t width, const int* segment, int count,
                                       int raised, float* out) {
    FOR_EACH_PIXEL(i, j, height, width) {
        float best = raised ? out[i * width + j] : -3e38f;
        for (int k = 0; k < count; ++k) {
            const index_t x = clamp<index_t>(j + segment[2 * k], 0, width - 1);
            best = fmaxf(best, -image[clamp<index_t>(i + segment[2 * k + 1], 0, height - 1) * width + x]);
        }
        out[i * width + j] = best;
    }
}

// Copies the positive pixels that lie on a ridge into `out`, which has the image's shape and starts as zeros.
extern "C" __global__ void crests(const float* image, const bool* valid, index_t height, index_t width, float* out) {
    FOR_EACH_PIXEL(i, j, height, width) {
        if (i == 0 || j == 0 || i == height - 1 || j == width - 1) continue;
        const float *here = image + i * width + j, *above = here - width, *below = here + width;
        const float gx = (here[1] - here[-1]) / 2, gy = (*below - *above) / 2;
        const float xx = (*here - here[-1]) + (*here - here[1]), yy = (*here - *above) + (*here - *below);
        const float xy = ((above[1] - above[-1]) - (below[1] - below[-1])) / 4;
        // The steepest curvature, and its direction (nx, ny), which runs across the ridge.
        const float steepest = (xx + yy) / 2 + sqrtf((xx - yy) * (xx - yy) / 4 + xy * xy);
        const float nx = xx > yy ? steepest - yy : xy, ny = xx > yy ? xy : steepest - xx;
        const bool near = fabsf(gx * nx + gy * ny) < float(CREST_REACH) * steepest * sqrtf(nx * nx + ny * ny);
        if (near && xx + yy > 0 && *here > 0 && valid[i * width + j]) out[i * width + j] = *here;
    }
}
