/* The interpolation of polar.py. Each pixel is a weighted sum of TAPS spokes by TAPS rings. */

#include <stdint.h>

#include "vectors.h"

enum { TAPS = 6 };

typedef struct {
    int32_t pixel, spoke, ring;
} Place;

/* grids (batch, spokes, rings) -> images (batch, area), at `count` places. `along` is padded with zeros. */
void forward(const Place *places, const float *around, const vec *along, const float *grids, float *images,
             int64_t count, int64_t batch, int64_t spokes, int64_t rings, int64_t area, int64_t threads) {
#pragma omp parallel for num_threads(threads) collapse(2)
    for (int64_t member = 0; member < batch; member++)
        for (int64_t i = 0; i < count; i++) {
            vec sum = {0};
            for (int tap = 0, spoke = places[i].spoke; tap < TAPS; tap++, spoke = spoke + 1 < spokes ? spoke + 1 : 0)
                sum +=
                    around[i * TAPS + tap] * *(const vec *)(grids + (member * spokes + spoke) * rings + places[i].ring);
            images[member * area + places[i].pixel] = total(sum * along[i]);
        }
}

/* It adds to the grids. */
void adjoint(const Place *places, const float *around, const vec *along, float *grids, const float *images,
             int64_t count, int64_t batch, int64_t spokes, int64_t rings, int64_t area, int64_t threads) {
#pragma omp parallel for num_threads(threads) if (batch > 1)
    for (int64_t member = 0; member < batch; member++)
        for (int64_t i = 0; i < count; i++) {
            const vec share = images[member * area + places[i].pixel] * along[i];
            for (int tap = 0, spoke = places[i].spoke; tap < TAPS; tap++, spoke = spoke + 1 < spokes ? spoke + 1 : 0)
                *(vec *)(grids + (member * spokes + spoke) * rings + places[i].ring) += around[i * TAPS + tap] * share;
        }
}
