/* Eight floats at a time, for the compiled kernels. GCC and Clang map these to whatever the processor has. */

enum { LANES = 8 };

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
