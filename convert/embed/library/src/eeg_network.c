/* The streaming int8 network. Each layer keeps its last input frames, so a frame computes only what is new.
 *
 * The output equals that of TFLite's reference kernels on the whole window, bit for bit.
 * Define EEG_PORTABLE to do without the SIMD instructions of a Cortex-M4, M7, M33 or M55.
 */
#include "eeg_internal.h"

#define BLOCK 4

/* Four outputs at once, so that each input is loaded a quarter as often. */
typedef struct {
    const int8_t *inputs, *weights;
    int32_t a, b, c, d;
} products;

#if defined(__ARM_FEATURE_DSP) && defined(__thumb2__) && defined(__GNUC__) && !defined(EEG_PORTABLE)

/* SXTB16 widens a word's even or odd bytes to two 16-bit numbers, and SMLAD adds two products of those. */
#define ADD_FOUR(sum, weights)                   \
    "sxtb16 %[spare], " weights "\n"             \
    "sxtb16 " weights ", " weights ", ror #8\n"  \
    "smlad " sum ", %[even], %[spare], " sum "\n" \
    "smlad " sum ", %[odd], " weights ", " sum "\n"

/* In assembly, because the compiler runs out of registers here. */
static inline void add_block(products *p) {
    uint32_t even, odd, first, second, spare;
    __asm__("ldr %[odd], [%[inputs]], #4\n"
            "ldrd %[first], %[second], [%[weights]], #8\n"
            "sxtb16 %[even], %[odd]\n"
            "sxtb16 %[odd], %[odd], ror #8\n"
            ADD_FOUR("%[a]", "%[first]")
            ADD_FOUR("%[b]", "%[second]")
            "ldrd %[first], %[second], [%[weights]], #8\n"
            ADD_FOUR("%[c]", "%[first]")
            ADD_FOUR("%[d]", "%[second]")
            : [inputs] "+r"(p->inputs), [weights] "+r"(p->weights), [a] "+r"(p->a), [b] "+r"(p->b), [c] "+r"(p->c),
              [d] "+r"(p->d), [even] "=&r"(even), [odd] "=&r"(odd), [first] "=&r"(first), [second] "=&r"(second),
              [spare] "=&r"(spare)
            :
            : "memory");
}

#else

static inline void add_block(products *p) {
    const int8_t *w = p->weights;
    int32_t x0 = p->inputs[0], x1 = p->inputs[1], x2 = p->inputs[2], x3 = p->inputs[3];
    p->a += x0 * w[0] + x1 * w[1] + x2 * w[2] + x3 * w[3];
    p->b += x0 * w[4] + x1 * w[5] + x2 * w[6] + x3 * w[7];
    p->c += x0 * w[8] + x1 * w[9] + x2 * w[10] + x3 * w[11];
    p->d += x0 * w[12] + x1 * w[13] + x2 * w[14] + x3 * w[15];
    p->inputs += BLOCK;
    p->weights += BLOCK * BLOCK;
}

#endif

/* Every output's sum of products with a column of inputs, which is padded to whole blocks. */
EEG_NOINLINE static void multiply(const eeg_layer *layer, const int8_t *column, const int8_t *end, int32_t *sums) {
    const int32_t *last = sums + layer->channels;
    const int8_t *weights = layer->weights;
    for (; sums < last; sums += BLOCK) {
        products p = {column, weights, 0, 0, 0, 0};
        do {
            add_block(&p);
        } while (p.inputs != end);
        weights = p.weights;
        sums[0] = p.a;
        sums[1] = p.b;
        sums[2] = p.c;
        sums[3] = p.d;
    }
}

static inline int32_t doubling_high_product(int32_t value, int32_t multiplier) {
    return (int32_t)(((int64_t)value * multiplier + (1 << 30)) >> 31);
}

/* TFLite rounds twice: in the product, and then in the shift, half away from zero. */
static inline int32_t rescale(int32_t sum, const eeg_output *output) {
    int32_t value = sum + output->bias, right = -output->shift;
    if (right <= 0) return doubling_high_product((int32_t)((uint32_t)value << -right), output->multiplier);
    value = doubling_high_product(value, output->multiplier);
    return (((value - (value < 0)) >> (right - 1)) + 1) >> 1;
}

/* From sums to counts. */
EEG_NOINLINE static void requantize(const eeg_layer *layer, const int32_t *sums, int8_t *out) {
    const eeg_output *output = layer->outputs, *end = output + layer->channels;
    const int32_t zero_point = layer->zero_point, lowest = layer->lowest, highest = layer->highest;
    do {
        int32_t value = rescale(*sums++, output) + zero_point;
        if (value < lowest) value = lowest;
        if (value > highest) value = highest;
        *out++ = (int8_t)value;
    } while (++output != end);
}

static inline uint32_t word_at(const int8_t *bytes) {
    uint32_t word;
    memcpy(&word, bytes, sizeof word);
    return word;
}

/* A small C library's memcpy moves one byte at a time, and GCC would turn a simpler loop into a call to it. */
static inline void copy(int8_t *to, const int8_t *from, int bytes) {
    for (; bytes >= 8; bytes -= 8, to += 8, from += 8) {
        uint32_t first = word_at(from), second = word_at(from + 4);
        memcpy(to, &first, sizeof first);
        memcpy(to + 4, &second, sizeof second);
    }
    for (; bytes >= 2; bytes -= 2, to += 2, from += 2) memcpy(to, from, 2);
    if (bytes) *to = *from;
}

/* `past` is a ring of the frames before `frame`, with the oldest at `oldest`. `out` must not overlap `frame`. */
static void convolve(const eeg_layer *layer, const int8_t *past, int oldest, const int8_t *frame, int8_t *out) {
    int8_t column[EEG_COLUMN_BYTES];
    int32_t sums[EEG_MOST_OUTPUTS];
    int padded = (layer->taps * layer->kernel_bytes + BLOCK - 1) / BLOCK * BLOCK;
    memset(column + padded - BLOCK, 0, BLOCK);
    for (int row = 0; row < layer->rows; row++) {
        for (int tap = 0; tap < layer->taps; tap++) {
            const int8_t *source = frame;
            int later = tap * layer->dilation;
            if (later < layer->past_frames) source = past + (oldest + later) % layer->ring_frames * layer->frame_bytes;
            copy(column + tap * layer->kernel_bytes, source + row * layer->row_bytes, layer->kernel_bytes);
        }
        multiply(layer, column, column + padded, sums);
        requantize(layer, sums, out + row * layer->channels);
    }
}

/* `sums` are those of the past frames, which are zeros after a reset. `out` is NULL while no mean is wanted. */
EEG_NOINLINE static void average(const eeg_layer *layer, eeg_mean_sum *sums, const int8_t *oldest,
                                 const int8_t *frame, int8_t *out) {
    int32_t totals[EEG_MOST_OUTPUTS];
    const int channels = layer->channels;
    for (int row = 0; row < layer->rows; row++) {
        for (int i = 0; i < channels; i++, sums++) {
            totals[i] = *sums + *frame++;
            *sums = (eeg_mean_sum)(totals[i] - *oldest++);
        }
        if (out) requantize(layer, totals, out + row * channels);
    }
}

void eeg_lane_reset(eeg_lane *lane) { memset(lane, 0, sizeof *lane); }

/* The place in a layer's ring of the oldest frame that it looks back to. The spare frames lie before that. */
static int oldest_of(const eeg_layer *layer, int next) {
    return EEG_SPARE_FRAMES && layer->ring_frames ? (next + EEG_SPARE_FRAMES) % layer->ring_frames : next;
}

/* Take a frame, as the inputs of one pair after another. Returns whether a whole window is in, and so `features`. */
int eeg_lane_push(eeg_lane *lane, const int8_t input[EEG_LANE_INPUTS], int8_t features[EEG_FEATURES]) {
    int8_t buffers[2][EEG_FRAME_BYTES];
    const int8_t *frame = input;
    int number = lane->frames;
    if (number < EEG_INPUT_FRAMES + EEG_SPARE_FRAMES) lane->frames++;
    for (int index = 0; index < EEG_LANE_LAYERS; index++) {
        const eeg_layer *layer = &eeg_layers[index];
        int next = lane->next[index], oldest = oldest_of(layer, next), ready = number >= layer->first_frame;
        int8_t *past = lane->past + layer->past_offset;
        int8_t *out = index == EEG_LANE_LAYERS - 1 ? features : buffers[index % 2];
        if (!layer->weights) {
            average(layer, lane->sums, past + oldest * layer->frame_bytes, frame, ready ? out : NULL);
        } else if (ready) {
            convolve(layer, past, oldest, frame, out);
        }
        if (layer->ring_frames) {
            copy(past + next * layer->frame_bytes, frame, layer->frame_bytes);
            lane->next[index] = (uint16_t)((next + 1) % layer->ring_frames);
        }
        if (!ready) return 0;
        frame = out;
    }
    return 1;
}

/* Undo the latest push. Up to EEG_SPARE_FRAMES can be undone in a row. */
void eeg_lane_take_back(eeg_lane *lane) {
    int number = --lane->frames;
    for (int index = 0; index < EEG_LANE_LAYERS; index++) {
        const eeg_layer *layer = &eeg_layers[index];
        if (layer->ring_frames) {
            int next = (lane->next[index] + layer->ring_frames - 1) % layer->ring_frames;
            const int8_t *past = lane->past + layer->past_offset, *newest = past + next * layer->frame_bytes;
            const int8_t *oldest = past + oldest_of(layer, next) * layer->frame_bytes;
            for (int i = 0; !layer->weights && i < layer->frame_bytes; i++) {
                lane->sums[i] = (eeg_mean_sum)(lane->sums[i] + oldest[i] - newest[i]);
            }
            lane->next[index] = (uint16_t)next;
        }
        if (number < layer->first_frame) return;
    }
}

void eeg_pool_reset(eeg_pool *pool) {
    memset(pool, 0, sizeof *pool);
    memset(pool->joined[0], INT8_MIN, EEG_FEATURES);
}

void eeg_pool_add(eeg_pool *pool, const int8_t features[EEG_FEATURES]) {
    for (int i = 0; i < EEG_FEATURES; i++) {
        pool->joined[0][i] = EEG_MAX(pool->joined[0][i], features[i]);
#if EEG_MEAN_OF_LANES
        pool->sums[i] = (int16_t)(pool->sums[i] + features[i]);
#endif
    }
    pool->lanes++;
}

/* From the pooled lanes, of which there must be at least one, to the logit's count. */
int8_t eeg_head(eeg_pool *pool) {
    int8_t buffers[2][EEG_FRAME_BYTES];
    const int8_t *frame = (const int8_t *)pool->joined;
#if EEG_MEAN_OF_LANES
    for (int i = 0; i < EEG_FEATURES; i++) {
        int32_t mean = rescale(pool->sums[i], &eeg_lane_means[pool->lanes - 1]);
        pool->joined[1][i] = (int8_t)(mean + eeg_layers[EEG_LANE_LAYERS - 1].zero_point);
    }
#endif
    for (int index = EEG_LANE_LAYERS; index < EEG_LAYERS; index++) {
        convolve(&eeg_layers[index], NULL, 0, frame, buffers[index % 2]);
        frame = buffers[index % 2];
    }
    return frame[0];
}
