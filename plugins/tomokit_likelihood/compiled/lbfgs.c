/* The two-loop recursion of model/lbfgs.py. */

static float dot(const float *a, const float *b, long length) {
    float sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(32)
    for (long i = 0; i < length; i++) sum += a[i] * b[i];
    return sum;
}

static void add(float *restrict to, float weight, const float *restrict from, long length) {
    for (long i = 0; i < length; i++) to[i] += weight * from[i];
}

/* directions (batch, length) come in as the gradients. steps and changes are (batch, memory, length), of which
   `filled` slots have been written, in a ring. An unusable slot holds zeros. */
void inverse_hessian_times(float *directions, const float *steps, const float *changes, const float *scales, long batch,
                           long memory, long length, long filled, long threads) {
#pragma omp parallel for num_threads(threads) if (batch > 1)
    for (long problem = 0; problem < batch; problem++) {
        const float *s = steps + problem * memory * length, *y = changes + problem * memory * length;
        float *direction = directions + problem * length, inverse[memory], weight[memory];
        const long oldest = filled > memory ? filled - memory : 0;
        for (long age = filled - 1; age >= oldest; age--) {
            const long slot = age % memory;
            const float curvature = dot(s + slot * length, y + slot * length, length);
            inverse[slot] = curvature > 0 ? 1 / curvature : 0;
            weight[slot] = inverse[slot] * dot(s + slot * length, direction, length);
            add(direction, -weight[slot], y + slot * length, length);
        }
        for (long i = 0; i < length; i++) direction[i] *= scales[problem];
        for (long age = oldest; age < filled; age++) {
            const long slot = age % memory;
            add(direction, weight[slot] - inverse[slot] * dot(y + slot * length, direction, length), s + slot * length,
                length);
        }
    }
}
