/* The E-step of model/mixture.py in one pass: scores, posteriors and sums, for a few rows that stay in the cache. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "vectors.h"

enum { BLOCK = 64, NEGLIGIBLE = 22 }; /* A pose that is so many powers of two less likely than the best is left out. */

/* 2^x for -126 < x <= 0. Adding 1.5 * 2^23 rounds x, and leaves it in the low bits. The rest is Taylor's series. */
INLINE vec power_of_two(vec x) {
    vec rounded = x + 12582912.0f, f = x - (rounded - 12582912.0f);
    vec series =
        1 + f * (0.69314718f +
                 f * (0.24022651f + f * (0.05550411f + f * (0.00961813f + f * (0.00133336f + f * 0.00015404f)))));
    return series * (vec)(((ivec)rounded + 127) << 23);
}

/* Some rows' scores (parts, BLOCK, vectors), and for each vector of poses the rows that give it any weight. */
typedef struct {
    vec *scores, evidence[BLOCK];
    unsigned char *rows, *counts;
    int64_t vectors;
    float peaks[BLOCK], factors[BLOCK];
} Block;

/* Turns the scores that matter into posteriors, scaled to peak at 1. With two parts, a pose's score is their sum or
   their difference, and the weights go back the same way. */
INLINE void exponentiate(Block *b, int folded, int64_t rows, float least) {
    const int64_t vectors = b->vectors;
    float best[vectors];
    memset(b->counts, 0, vectors);
    for (int64_t row = 0; row < rows; row++) {
        const vec *even = b->scores + row * vectors, *odd = even + BLOCK * vectors;
        float peak = -INFINITY;
        for (int64_t v = 0; v < vectors; v++) {
            best[v] = largest(folded ? even[v] + (vec)((ivec)odd[v] & 0x7fffffff) : even[v]);
            peak = best[v] > peak ? best[v] : peak;
        }
        for (int64_t v = 0; v < vectors; v++) {
            const int count = b->counts[v];
            b->rows[v * BLOCK + count] = row;
            b->counts[v] = count + !(best[v] < peak - NEGLIGIBLE);
        }
        b->peaks[row] = peak, b->evidence[row] = splat(0);
    }
    for (int64_t v = 0; v < vectors; v++)
        for (int64_t i = 0, count = b->counts[v]; i < count; i++) {
            const int64_t row = b->rows[v * BLOCK + i];
            vec *even = b->scores + row * vectors + v, *odd = even + BLOCK * vectors;
            const vec score = *even - b->peaks[row], side = folded ? *odd : splat(0);
            vec weight = power_of_two(larger(score + side, splat(least)));
            if (folded) {
                const vec mirrored = power_of_two(larger(score - side, splat(least)));
                *odd = weight - mirrored, weight += mirrored;
            }
            *even = weight, b->evidence[row] += weight;
        }
}

/* sums (dims, vectors) += the rows (BLOCK, dims) by their weights. It reads and writes up to the next multiple of 8. */
static void add_weighted(vec *sums, const float *rows, int64_t dims, const vec *weights, const Block *b) {
    for (int64_t v = 0; v < b->vectors; v++)
        for (int64_t k = 0, count = b->counts[v]; count && k < dims; k += LANES) {
            vec terms[LANES] = {0};
            for (int64_t i = 0; i < count; i++) {
                const int64_t row = b->rows[v * BLOCK + i];
                const vec weight = b->factors[row] * weights[row * b->vectors + v];
                for (int j = 0; j < LANES; j++) terms[j] += rows[row * dims + k + j] * weight;
            }
            for (int j = 0; j < LANES; j++) sums[(k + j) * b->vectors + v] += terms[j];
        }
}

/* model (parts, candidates, views, dims) holds templates in base 2, with their bias last.
   rows (parts, count, dims) end in a one, and energies (count) are half their squares.
   It fills costs (candidates, count) and, for each run of `chunk` rows, totals (chunks, parts, candidates, views,
   dims). scratch (threads, room) needs room for parts * (2 * V * K + BLOCK * (V + K)), with V and K rounded up to 8. */
void expect(const float *model, const float *rows, const float *energies, float *costs, float *totals, float *scratch,
            int64_t room, int64_t parts, int64_t candidates, int64_t views, int64_t dims, int64_t count, int64_t chunk,
            float tolerance, float least, int64_t threads) {
    const int64_t vectors = (views + LANES - 1) / LANES, padded = (dims + LANES - 1) / LANES * LANES;
    const int64_t tasks = (count + chunk - 1) / chunk * candidates;
#pragma omp parallel for num_threads(threads)
    for (int64_t thread = 0; thread < threads; thread++)
        for (int64_t task = thread; task < tasks; task += threads) {
            const int64_t candidate = task % candidates, begin = task / candidates * chunk;
            const int64_t end = begin + chunk < count ? begin + chunk : count, plane = padded * vectors;
            vec *templates = (vec *)(scratch + thread * room), *sums = templates + parts * plane;
            vec *scores = sums + parts * plane;
            float *block = (float *)(scores + parts * BLOCK * vectors);
            unsigned char listed[vectors * BLOCK], counts[vectors];
            Block b = {.scores = scores, .rows = listed, .counts = counts, .vectors = vectors};
            memset(templates, 0, room * sizeof(float));
            for (int64_t part = 0; part < parts; part++)
                for (int64_t v = 0; v < views; v++)
                    for (int64_t k = 0; k < dims; k++)
                        ((float *)(templates + part * plane + k * vectors))[v] =
                            model[((part * candidates + candidate) * views + v) * dims + k];
            for (int64_t v = views; v < vectors * LANES; v++) ((float *)(templates + (dims - 1) * vectors))[v] = -1e30f;

            for (int64_t first = begin; first < end; first += BLOCK) {
                const int64_t some = end - first < BLOCK ? end - first : BLOCK;
                for (int64_t part = 0; part < parts; part++) {
                    float *own = block + part * BLOCK * padded;
                    memcpy(own, rows + (part * count + first) * dims, some * dims * sizeof(float));
                    product(scores + part * BLOCK * vectors, own, dims, 1, templates + part * plane, some, dims,
                            vectors, 0);
                }
                if (parts == 2) exponentiate(&b, 1, some, least);
                else exponentiate(&b, 0, some, least);
                for (int64_t row = 0; row < some; row++) {
                    const float evidence = total(b.evidence[row]);
                    float cost = energies[first + row] - b.peaks[row] * 0.69314718f - logf(evidence),
                          factor = 1 / evidence;
                    if (tolerance > 0) {
                        float excess = (cost < 0 ? 0 : cost) / tolerance;
                        cost = tolerance * log1pf(excess);
                        factor /= 1 + excess;
                    }
                    costs[candidate * count + first + row] = cost, b.factors[row] = factor;
                }
                for (int64_t part = 0; part < parts; part++)
                    add_weighted(sums + part * plane, block + part * BLOCK * padded, dims,
                                 scores + part * BLOCK * vectors, &b);
            }

            for (int64_t part = 0; part < parts; part++)
                for (int64_t v = 0; v < views; v++)
                    for (int64_t k = 0; k < dims; k++)
                        totals[(((task / candidates * parts + part) * candidates + candidate) * views + v) * dims + k] =
                            ((float *)(sums + part * plane + k * vectors))[v];
        }
}
