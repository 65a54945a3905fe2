/* The two-loop recursion of model/lbfgs.py. */

#include <stdint.h>

static float dot(const float *a, const float *b, int64_t length) {
    float sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(32)
    for (int64_t i = 0; i < length; i++) sum += a[i] * b[i];
    return sum;
}

static void add(float *restrict to, float weight, const float *restrict from, int64_t length) {
    for (int64_t i = 0; i < length; i++) to[i] += weight * from[i];
}

/* directions (batch, length) come in as the gradients. steps and changes are (batch, memory, length), of which
   `filled` slots have been written, in a ring. An unusable slot holds zeros. */
void inverse_hessian_times(float *directions, const float *steps, const float *changes, const float *scales,
                           int64_t batch, int64_t memory, int64_t length, int64_t filled, int64_t threads) {
#pragma omp parallel for num_threads(threads) if (batch > 1)
    for (int64_t problem = 0; problem < batch; problem++) {
        const float *s = steps + problem * memory * length, *y = changes + problem * memory * length;
        float *direction = directions + problem * length, inverse[memory], weight[memory];
        const int64_t oldest = filled > memory ? filled - memory : 0;
        for (int64_t age = filled - 1; age >= oldest; age--) {
            const int64_t slot = age % memory;
            const float curvature = dot(s + slot * length, y + slot * length, length);
            inverse[slot] = curvature > 0 ? 1 / curvature : 0;
            weight[slot] = inverse[slot] * dot(s + slot * length, direction, length);
            add(direction, -weight[slot], y + slot * length, length);
        }
        for (int64_t i = 0; i < length; i++) direction[i] *= scales[problem];
        for (int64_t age = oldest; age < filled; age++) {
            const int64_t slot = age % memory;
            add(direction, weight[slot] - inverse[slot] * dot(y + slot * length, direction, length), s + slot * length,
                length);
        }
    }
}
