/* The penalty of model/edge_prior.py, with its gradient. */

#include <math.h>
#include <stdint.h>
#include <string.h>

/* For x >= 1, in a form that compilers vectorise: log m = 2 artanh((m - 1) / (m + 1)), with m near 1. */
static inline float logarithm(float x) {
    union {
        float value;
        int bits;
    } m = {x};
    const int exponent = (m.bits - 0x3f3504f3) >> 23;
    m.bits -= exponent * (1 << 23);
    const float t = (m.value - 1) / (m.value + 1), u = t * t;
    return 0.69314718f * exponent + 2 * t * (1 + u * (1 / 3.f + u * (1 / 5.f + u * (1 / 7.f)))) + 0 * x;
}

/* Each cell of a plane (n + 1, n + 1) with its neighbours, in place. The plane's border is zero. It is self-adjoint. */
static void pool(float *restrict plane, float *restrict spare, int64_t n, float share) {
    const int64_t w = n + 1;
    for (int64_t i = w; i < n * w; i++) spare[i] = plane[i] + share * (plane[i - w] + plane[i + w] - 2 * plane[i]);
    for (int64_t row = 1; row < n; row++)
        for (int64_t i = row * w + 1; i < row * w + n; i++)
            plane[i] = spare[i] + share * (spare[i - 1] + spare[i + 1] - 2 * spare[i]);
}

/* images and gradients are (count, n, n), and values (count). scratch is (threads, 4, n + 1, n + 1). */
void edge_penalty(const float *images, float *values, float *gradients, float *scratch, int64_t count, int64_t n,
                  float pooling, float rounding, float crosswise, int64_t threads) {
    const int64_t w = n + 1;
#pragma omp parallel for num_threads(threads) if (count > 1)
    for (int64_t thread = 0; thread < threads; thread++)
        for (int64_t index = thread; index < count; index += threads) {
            const float *image = images + index * n * n;
            float *gradient = gradients + index * n * n, *planes = scratch + thread * 4 * w * w;
            float *first = planes + w + 1, *second = first + w * w, *mixed = second + w * w;
            memset(planes, 0, 3 * w * w * sizeof(float));
            memset(gradient, 0, n * n * sizeof(float));
            for (int64_t row = 0; row < n - 1; row++)
#pragma omp simd
                for (int64_t column = 0; column < n - 1; column++) {
                    const int64_t p = row * n + column, i = row * w + column;
                    const float falling = image[p + n + 1] - image[p], rising = image[p + n] - image[p + 1];
                    first[i] = falling * falling / 4, second[i] = rising * rising / 4, mixed[i] = falling * rising / 4;
                }
            for (int k = 0; k < 3; k++) pool(planes + k * w * w, planes + 3 * w * w, n, pooling);

            double value = 0;
            for (int64_t row = 0; row < n - 1; row++) {
                float sum = 0;
#pragma omp simd reduction(+ : sum)
                for (int64_t i = row * w; i < row * w + n - 1; i++) {
                    const float mean = first[i] + second[i], lead = first[i] - second[i];
                    const float gap = sqrtf(lead * lead + 4 * mixed[i] * mixed[i] + 1e-6f);
                    const float across = sqrtf(mean + gap + rounding * rounding);
                    const float along = sqrtf((mean > gap ? mean - gap : 0) + rounding * rounding);
                    sum += logarithm(1 + across) + crosswise * logarithm(1 + along);
                    const float by_across = 0.5f / (across * (1 + across));
                    const float by_along = (mean >= gap ? 0.5f * crosswise : 0) / (along * (1 + along));
                    const float by_mean = by_across + by_along, by_gap = (by_across - by_along) / gap;
                    first[i] = by_mean + by_gap * lead, second[i] = by_mean - by_gap * lead, mixed[i] *= 4 * by_gap;
                }
                value += sum;
            }
            values[index] = value;

            for (int k = 0; k < 3; k++) pool(planes + k * w * w, planes + 3 * w * w, n, pooling);
            for (int64_t row = 0; row < n - 1; row++) {
                const int64_t p = row * n, i = row * w;
#pragma omp simd
                for (int64_t c = 0; c < n - 1; c++) {
                    const float falling = image[p + c + n + 1] - image[p + c],
                                rising = image[p + c + n] - image[p + c + 1];
                    first[i + c] = (2 * falling * first[i + c] + rising * mixed[i + c]) / 4;
                    second[i + c] = (2 * rising * second[i + c] + falling * mixed[i + c]) / 4;
                }
                /* The zero border stands for the cells beyond each end of the row. */
                for (int64_t c = 0; c < n; c++) gradient[p + c] -= first[i + c] + second[i + c - 1];
                for (int64_t c = 0; c < n; c++) gradient[p + n + c] += first[i + c - 1] + second[i + c];
            }
        }
}
