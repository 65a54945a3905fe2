/* Eight floats at a time, for the compiled kernels. GCC and Clang map these to whatever the processor has. */

#include <stdint.h>

enum { LANES = 8, TILE = 4 };

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int ivec __attribute__((vector_size(4 * LANES)));

#define INLINE static inline __attribute__((always_inline))

INLINE vec splat(float x) { return x - (vec){0}; }

/* A NaN in `a` is kept. */
INLINE vec larger(vec a, vec b) {
    ivec less = a < b;
    return (vec)((less & (ivec)b) | (~less & (ivec)a));
}

INLINE vec swap4(vec a) { return (vec){a[4], a[5], a[6], a[7], a[0], a[1], a[2], a[3]}; }
INLINE vec swap2(vec a) { return (vec){a[2], a[3], a[0], a[1], a[6], a[7], a[4], a[5]}; }
INLINE vec swap1(vec a) { return (vec){a[1], a[0], a[3], a[2], a[5], a[4], a[7], a[6]}; }

INLINE float largest(vec a) {
    a = larger(a, swap4(a));
    a = larger(a, swap2(a));
    return larger(a, swap1(a))[0];
}

INLINE float total(vec a) {
    a += swap4(a);
    a += swap2(a);
    return (a + swap1(a))[0];
}

/* TILE rows and `width` vectors of c += a b, kept in registers. a[i, j] lies at i * down + j * across. */
INLINE void tile(vec *c, const float *a, int64_t down, int64_t across, const vec *b, int64_t depth,
                 int64_t vectors, int width, int add) {
    vec sums[TILE][3] = {0};
    for (int64_t j = 0; j < depth; j++)
        for (int i = 0; i < TILE; i++)
            for (int v = 0; v < width; v++) sums[i][v] += a[i * down + j * across] * b[j * vectors + v];
    for (int i = 0; i < TILE; i++)
        for (int v = 0; v < width; v++) c[i * vectors + v] = add ? c[i * vectors + v] + sums[i][v] : sums[i][v];
}

/* c (height, vectors) = a (height, depth) b (depth, vectors), or += if `add`. The height is rounded up to whole tiles.
 */
INLINE void product(vec *c, const float *a, int64_t down, int64_t across, const vec *b, int64_t height, int64_t depth,
                    int64_t vectors, int add) {
    for (int64_t v = 0, width; v < vectors; v += width) {
        width = vectors - v == 4 ? 2 : vectors - v < 3 ? vectors - v : 3;
        for (int64_t i = 0; i < height; i += TILE) {
            vec *out = c + i * vectors + v;
            if (width == 3) tile(out, a + i * down, down, across, b + v, depth, vectors, 3, add);
            else if (width == 2) tile(out, a + i * down, down, across, b + v, depth, vectors, 2, add);
            else tile(out, a + i * down, down, across, b + v, depth, vectors, 1, add);
        }
    }
}
