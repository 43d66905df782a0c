// Dust fits, one thread to a pixel. `bands` has a row (c, gain, weight) for each plane of `values`.
#include "common.cuh"

// Puts each pixel's inverse temperature u in 1/K, and its column N, such that N gain / expm1(c u) best gives `values`.
// `values` has the shape (planes, count). N follows from u, so the Gauss-Newton steps are in u alone. Each is cut to
// about a factor of 5 in the bands' ratio.
extern "C" __global__ void fit_dust(const float* values, index_t count, const float* bands, int planes, float* coldness,
                                    float* column) {
    constexpr float LEAST = float(LEAST_COLDNESS), MOST = float(MOST_COLDNESS);
    float low = bands[0], high = low;
    for (int b = 0; b < planes; ++b) {
        low = fminf(low, bands[3 * b]);
        high = fmaxf(high, bands[3 * b]);
    }
    const float brake = (high - low) * (high - low) / 3;
    FOR_EACH_ITEM(n, count) {
        float u = 1.0f / 16, faintest = 1, amount = 0;
        for (int step = 0; step <= DUST_STEPS; ++step) {
            // Weighted sums of powers of z, the model for N = 1 over the value, and of g, the slope of ln z with u.
            float z1 = 0, z1g = 0, z2 = 0, z2g = 0, z2gg = 0;
            for (int b = 0; b < planes; ++b) {
                const float c = bands[3 * b], weight = bands[3 * b + 2], value = values[b * count + n];
                const float planck = 1 / expm1f(c * u), z = bands[3 * b + 1] * planck / fmaxf(value, 1e-12f);
                const float g = low - c * (1 + planck);
                faintest = fminf(faintest, value);
                z1 += weight * z;
                z1g += weight * z * g;
                z2 += weight * z * z;
                z2g += weight * z * z * g;
                z2gg += weight * z * z * g * g;
            }
            const float mean = z2g / z2, move = (z1g / z1 - mean) / fmaxf(z2gg / z2 - mean * mean, 1e-3f);
            amount = z1 / z2;
            if (step < DUST_STEPS) u = clamp(u + move / sqrtf(1 + brake * move * move), LEAST, MOST);
        }
        const bool good = faintest > 0 && u > LEAST && u < MOST;
        coldness[n] = good ? u : LEAST;
        column[n] = good ? amount : 0.0f;
    }
}

// Puts the column that gives each pixel's value at its inverse temperature, in 1/K.
extern "C" __global__ void dust_column(const float* image, const float* coldness, index_t count, float c, float gain,
                                       float* column) {
    FOR_EACH_ITEM(n, count)
        column[n] = image[n] * expm1f(c * coldness[n]) / gain;
}
