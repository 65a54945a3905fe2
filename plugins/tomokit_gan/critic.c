/* The passes of critic.py through the network, for a few samples at a time, which stay in the cache. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "vectors.h"

enum { HIDDEN = 3, BLOCK = 32 };

/* One network in a thread's scratch, with every length padded to whole vectors. The last layer is a row. */
typedef struct {
    int64_t size[HIDDEN + 1], vectors[HIDDEN + 1];
    vec *weights[HIDDEN], *transposed[HIDDEN], *biases[HIDDEN], *last;
    vec *by_weights[HIDDEN], *by_biases[HIDDEN], *by_last;
    vec *activations[HIDDEN + 1], *deltas[HIDDEN + 1], *spare;
    float last_bias, by_last_bias;
} Network;

static vec *take(vec **free, int64_t count) { return *free += count, *free - count; }

static Network unpacked(const float *parameters, int64_t inputs, int64_t width, float *scratch, int64_t room) {
    Network n = {.size = {inputs, width, width / 2, width / 4}};
    vec *free = memset(scratch, 0, room * sizeof(float));
    for (int l = 0; l <= HIDDEN; l++) {
        n.vectors[l] = (n.size[l] + LANES - 1) / LANES;
        n.activations[l] = take(&free, BLOCK * n.vectors[l]), n.deltas[l] = take(&free, BLOCK * n.vectors[l]);
    }
    for (int l = 0; l < HIDDEN; l++) {
        const int64_t in = n.vectors[l], out = n.vectors[l + 1];
        n.weights[l] = take(&free, LANES * in * out), n.transposed[l] = take(&free, LANES * in * out);
        n.by_weights[l] = take(&free, LANES * in * out);
        n.biases[l] = take(&free, out), n.by_biases[l] = take(&free, out);
        for (int64_t i = 0; i <= n.size[l]; i++, parameters += n.size[l + 1]) {
            memcpy(i < n.size[l] ? n.weights[l] + i * out : n.biases[l], parameters, n.size[l + 1] * sizeof(float));
            for (int64_t j = 0; j < n.size[l + 1] && i < n.size[l]; j++)
                ((float *)(n.transposed[l] + j * in))[i] = parameters[j];
        }
    }
    n.last = take(&free, n.vectors[HIDDEN]), n.by_last = take(&free, n.vectors[HIDDEN]), n.spare = free;
    memcpy(n.last, parameters, n.size[HIDDEN] * sizeof(float));
    n.last_bias = parameters[n.size[HIDDEN]];
    return n;
}

INLINE vec gated(vec values, vec activations) { return (vec)((ivec)values & (activations > 0)); }

/* to (rows, layer `out`) = from (rows, layer `in`) times the matrix. */
static void through(const Network *n, vec *to, int out, const vec *from, int in, const vec *matrix, int64_t rows) {
    product(to, (const float *)from, LANES * n->vectors[in], 1, matrix, rows, n->size[in], n->vectors[out], 0);
}

static void forward(Network *n, const float *samples, int64_t rows, float *scores) {
    for (int64_t row = 0; row < rows; row++)
        memcpy(n->activations[0] + row * n->vectors[0], samples + row * n->size[0], n->size[0] * sizeof(float));
    for (int l = 0; l < HIDDEN; l++) {
        vec *next = n->activations[l + 1];
        through(n, next, l + 1, n->activations[l], l, n->weights[l], rows);
        for (int64_t row = 0; row < rows; row++)
            for (int64_t v = 0; v < n->vectors[l + 1]; v++, next++) *next = larger(*next + n->biases[l][v], splat(0));
    }
    for (int64_t row = 0; row < rows; row++) {
        vec sum = {0};
        for (int64_t v = 0; v < n->vectors[HIDDEN]; v++)
            sum += n->activations[HIDDEN][row * n->vectors[HIDDEN] + v] * n->last[v];
        scores[row] = total(sum) + n->last_bias;
    }
}

/* The gradients of signs * scores, down to the layer `lowest`. At layer 0 they are the slopes. */
static void backward(Network *n, const float *signs, int64_t rows, int lowest) {
    for (int64_t row = 0, i = 0; row < rows; row++)
        for (int64_t v = 0; v < n->vectors[HIDDEN]; v++, i++)
            n->deltas[HIDDEN][i] = gated(signs[row] * n->last[v], n->activations[HIDDEN][i]);
    for (int l = HIDDEN - 1; l >= lowest; l--) {
        through(n, n->deltas[l], l, n->deltas[l + 1], l + 1, n->transposed[l], rows);
        for (int64_t i = 0; l && i < rows * n->vectors[l]; i++)
            n->deltas[l][i] = gated(n->deltas[l][i], n->activations[l][i]);
    }
}

/* In place of the activations, the penalty's gradient by the slopes, sent forward through the same gates. */
static void penalise(Network *n, int64_t rows, float weight, float least) {
    for (int64_t row = 0; row < rows; row++) {
        vec *slopes = n->deltas[0] + row * n->vectors[0], sum = {0};
        for (int64_t v = 0; v < n->vectors[0]; v++) sum += slopes[v] * slopes[v];
        const float excess = 2 * weight * (1 - 1 / fmaxf(sqrtf(total(sum)), least));
        for (int64_t v = 0; v < n->vectors[0]; v++) n->activations[0][row * n->vectors[0] + v] = excess * slopes[v];
    }
    for (int l = 1; l <= HIDDEN; l++) {
        through(n, n->spare, l, n->activations[l - 1], l - 1, n->weights[l - 1], rows);
        for (int64_t i = 0; i < rows * n->vectors[l]; i++)
            n->activations[l][i] = gated(n->spare[i], n->activations[l][i]);
    }
}

static void accumulate(Network *n, const float *signs, int64_t rows, int with_biases) {
    for (int l = 0; l < HIDDEN; l++) {
        const int64_t out = n->vectors[l + 1];
        product(n->by_weights[l], (float *)n->activations[l], 1, LANES * n->vectors[l], n->deltas[l + 1], n->size[l],
                rows, out, 1);
        for (int64_t row = 0; with_biases && row < rows; row++)
            for (int64_t v = 0; v < out; v++) n->by_biases[l][v] += n->deltas[l + 1][row * out + v];
    }
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t v = 0; v < n->vectors[HIDDEN]; v++)
            n->by_last[v] += signs[row] * n->activations[HIDDEN][row * n->vectors[HIDDEN] + v];
        n->by_last_bias += with_biases * signs[row];
    }
}

/* Both functions share each start's samples (starts, count, inputs) among `lanes` tasks. scratch is (threads, room). */
void judge(const float *parameters, const float *samples, float *scores, float *slopes, float *scratch, int64_t room,
           int64_t lanes, int64_t starts, int64_t length, int64_t width, int64_t count, int64_t inputs,
           int64_t threads) {
#pragma omp parallel for num_threads(threads)
    for (int64_t thread = 0; thread < threads; thread++)
        for (int64_t task = thread; task < starts * lanes; task += threads) {
            const int64_t start = task / lanes;
            Network n = unpacked(parameters + start * length, inputs, width, scratch + thread * room, room);
            float ones[BLOCK];
            for (int row = 0; row < BLOCK; row++) ones[row] = 1;
            for (int64_t first = task % lanes * BLOCK; first < count; first += lanes * BLOCK) {
                const int64_t rows = count - first < BLOCK ? count - first : BLOCK, place = start * count + first;
                forward(&n, samples + place * inputs, rows, scores + place);
                backward(&n, ones, rows, 0);
                for (int64_t row = 0; row < rows; row++)
                    memcpy(slopes + (place + row) * inputs, n.deltas[0] + row * n.vectors[0], inputs * sizeof(float));
            }
        }
}

/* The samples are `reals` real ones, `fakes` simulated ones with their counts, and then those between.
   It fills gradients (starts, lanes, length). */
void gradient(const float *parameters, const float *samples, const float *counts, float *gradients, int64_t reals,
              int64_t fakes, float by_slope, float least, float by_score, float *scratch, int64_t room, int64_t lanes,
              int64_t starts, int64_t length, int64_t width, int64_t count, int64_t inputs, int64_t threads) {
#pragma omp parallel for num_threads(threads)
    for (int64_t thread = 0; thread < threads; thread++)
        for (int64_t task = thread; task < starts * lanes; task += threads) {
            const int64_t start = task / lanes, scored = reals + fakes;
            Network n = unpacked(parameters + start * length, inputs, width, scratch + thread * room, room);
            float scores[BLOCK], signs[BLOCK], *out = gradients + task * length;
            for (int64_t first = 0, rows, block = 0; first < count; first += rows, block++) {
                const int64_t between = first >= scored, left = (between ? count : scored) - first;
                rows = left < BLOCK ? left : BLOCK;
                if (block % lanes != task % lanes) continue;
                forward(&n, samples + (start * count + first) * inputs, rows, scores);
                for (int64_t row = 0, i = first; row < rows; row++, i++) {
                    const float sign = i < reals ? -1 : between ? 1 : counts[start * fakes + i - reals];
                    signs[row] = between ? sign : sign + by_score * fabsf(sign) * scores[row];
                }
                backward(&n, signs, rows, !between);
                if (between) penalise(&n, rows, by_slope, least);
                accumulate(&n, signs, rows, !between);
            }
            for (int l = 0; l < HIDDEN; l++)
                for (int64_t i = 0; i <= n.size[l]; i++, out += n.size[l + 1])
                    memcpy(out, i < n.size[l] ? n.by_weights[l] + i * n.vectors[l + 1] : n.by_biases[l],
                           n.size[l + 1] * sizeof(float));
            memcpy(out, n.by_last, n.size[HIDDEN] * sizeof(float));
            out[n.size[HIDDEN]] = n.by_last_bias;
        }
}
