/* The interpolation of polar.py. Each pixel is a weighted sum of TAPS spokes by TAPS rings. */

#include "vectors.h"

enum { TAPS = 6 };

typedef struct {
    int pixel, spoke, ring;
} Place;

/* grids (batch, spokes, rings) -> images (batch, area), at `count` places. `along` is padded with zeros. */
void forward(const Place *places, const float *around, const vec *along, const float *grids, float *images, long count,
             long batch, long spokes, long rings, long area, long threads) {
#pragma omp parallel for num_threads(threads) collapse(2)
    for (long member = 0; member < batch; member++)
        for (long i = 0; i < count; i++) {
            vec sum = {0};
            for (long tap = 0, spoke = places[i].spoke; tap < TAPS; tap++, spoke = spoke + 1 < spokes ? spoke + 1 : 0)
                sum +=
                    around[i * TAPS + tap] * *(const vec *)(grids + (member * spokes + spoke) * rings + places[i].ring);
            images[member * area + places[i].pixel] = total(sum * along[i]);
        }
}

/* It adds to the grids. */
void adjoint(const Place *places, const float *around, const vec *along, float *grids, const float *images, long count,
             long batch, long spokes, long rings, long area, long threads) {
#pragma omp parallel for num_threads(threads) if (batch > 1)
    for (long member = 0; member < batch; member++)
        for (long i = 0; i < count; i++) {
            const vec share = images[member * area + places[i].pixel] * along[i];
            for (long tap = 0, spoke = places[i].spoke; tap < TAPS; tap++, spoke = spoke + 1 < spokes ? spoke + 1 : 0)
                *(vec *)(grids + (member * spokes + spoke) * rings + places[i].ring) += around[i * TAPS + tap] * share;
        }
}
