/* The streaming int8 network. Each layer keeps its last input frames, so a frame computes only what is new.
 *
 * The output equals that of TFLite's reference kernels on the whole window, bit for bit.
 * Define EEG_PORTABLE to do without the SIMD instructions of a Cortex-M4, M7, M33 or M55.
 */
#include "eeg_internal.h"

#define BLOCK 4
#define STRETCH (2 * BLOCK) /* inputs in one turn of the inner loop */

static inline uint32_t word_at(const int8_t *bytes) {
    uint32_t word;
    memcpy(&word, bytes, sizeof word);
    return word;
}

#if defined(__ARM_FEATURE_DSP) && defined(__GNUC__) && !defined(EEG_PORTABLE)

/* Bytes 0 and 2, or 1 and 3, as two 16-bit numbers. No intrinsic has the rotation. */
static inline uint32_t even_bytes(uint32_t word) {
    __asm__("sxtb16 %0, %1" : "=r"(word) : "r"(word));
    return word;
}

static inline uint32_t odd_bytes(uint32_t word) {
    __asm__("sxtb16 %0, %1, ror #8" : "=r"(word) : "r"(word));
    return word;
}

static inline int32_t add_products(int32_t sum, uint32_t first, uint32_t second) {
    __asm__("smlad %0, %1, %2, %0" : "+r"(sum) : "r"(first), "r"(second));
    return sum;
}

typedef struct {
    uint32_t even, odd;
} four_inputs;

static inline four_inputs load_four(const int8_t *inputs) {
    uint32_t word = word_at(inputs);
    four_inputs x = {even_bytes(word), odd_bytes(word)};
    return x;
}

static inline int32_t add_four(int32_t sum, four_inputs x, const int8_t *weights) {
    four_inputs w = load_four(weights);
    return add_products(add_products(sum, x.even, w.even), x.odd, w.odd);
}

#else

typedef struct {
    int32_t a, b, c, d;
} four_inputs;

static inline four_inputs load_four(const int8_t *inputs) {
    four_inputs x = {inputs[0], inputs[1], inputs[2], inputs[3]};
    return x;
}

static inline int32_t add_four(int32_t sum, four_inputs x, const int8_t *weights) {
    return sum + x.a * weights[0] + x.b * weights[1] + x.c * weights[2] + x.d * weights[3];
}

#endif

/* Four outputs at once, so that each input is loaded a quarter as often. Inlined, it would run out of registers. */
EEG_NOINLINE static void multiply(const int8_t *inputs, const int8_t *end, const int8_t *weights, int32_t sums[BLOCK]) {
    int32_t a = 0, b = 0, c = 0, d = 0;
    do {
        four_inputs x = load_four(inputs), y = load_four(inputs + BLOCK);
        a = add_four(add_four(a, x, weights), y, weights + BLOCK);
        b = add_four(add_four(b, x, weights + STRETCH), y, weights + STRETCH + BLOCK);
        c = add_four(add_four(c, x, weights + 2 * STRETCH), y, weights + 2 * STRETCH + BLOCK);
        d = add_four(add_four(d, x, weights + 3 * STRETCH), y, weights + 3 * STRETCH + BLOCK);
        inputs += STRETCH;
        weights += BLOCK * STRETCH;
    } while (inputs != end);
    sums[0] = a;
    sums[1] = b;
    sums[2] = c;
    sums[3] = d;
}

static inline int32_t doubling_high_product(int32_t value, int32_t multiplier) {
    return (int32_t)(((int64_t)value * multiplier + (1 << 30)) >> 31);
}

/* From sums to counts. TFLite rounds twice: in the product, and then in the shift, half away from zero. */
EEG_NOINLINE static void requantize(const eeg_layer *layer, const int32_t *sums, int8_t *out) {
    const eeg_output *output = layer->outputs, *end = output + layer->channels;
    const int32_t zero_point = layer->zero_point, lowest = layer->lowest, highest = layer->highest;
    do {
        int32_t value = *sums++ + output->bias, right = -output->shift;
        if (right > 0) {
            value = doubling_high_product(value, output->multiplier);
            value = (((value - (value < 0)) >> (right - 1)) + 1) >> 1;
        } else {
            value = doubling_high_product((int32_t)((uint32_t)value << -right), output->multiplier);
        }
        value += zero_point;
        if (value < lowest) value = lowest;
        if (value > highest) value = highest;
        *out++ = (int8_t)value;
    } while (++output != end);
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
    int padded = (layer->taps * layer->kernel_bytes + STRETCH - 1) / STRETCH * STRETCH;
    memset(column + padded - STRETCH, 0, STRETCH);
    for (int row = 0; row < layer->rows; row++) {
        for (int tap = 0; tap < layer->taps; tap++) {
            const int8_t *source = frame;
            int later = tap * layer->dilation;
            if (later < layer->past_frames) source = past + (oldest + later) % layer->past_frames * layer->frame_bytes;
            copy(column + tap * layer->kernel_bytes, source + row * layer->row_bytes, layer->kernel_bytes);
        }
        for (int first = 0; first < layer->channels; first += BLOCK) {
            multiply(column, column + padded, layer->weights + first * padded, sums + first);
        }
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

/* Take a frame, as the samples of one pair after another. `features` is written once a whole window is in. */
void eeg_lane_push(eeg_lane *lane, const int8_t input[EEG_LANE_INPUTS], int8_t features[EEG_FEATURES]) {
    int8_t buffers[2][EEG_FRAME_BYTES];
    const int8_t *frame = input;
    int number = lane->frames;
    if (number < EEG_WINDOW_FRAMES) lane->frames++;
    for (int index = 0; index < EEG_LANE_LAYERS; index++) {
        const eeg_layer *layer = &eeg_layers[index];
        int next = lane->next[index], ready = number >= layer->first_frame;
        int8_t *past = lane->past + layer->past_offset, *oldest = past + next * layer->frame_bytes;
        int8_t *out = index == EEG_LANE_LAYERS - 1 ? features : buffers[index % 2];
        if (!layer->weights) {
            average(layer, lane->sums, oldest, frame, ready ? out : NULL);
        } else if (ready) {
            convolve(layer, past, next, frame, out);
        }
        if (layer->past_frames) {
            copy(oldest, frame, layer->frame_bytes);
            lane->next[index] = (uint16_t)((next + 1) % layer->past_frames);
        }
        if (!ready) return;
        frame = out;
    }
}

void eeg_pool_reset(int8_t pooled[EEG_FEATURES]) { memset(pooled, INT8_MIN, EEG_FEATURES); }

void eeg_pool(int8_t pooled[EEG_FEATURES], const int8_t features[EEG_FEATURES]) {
    for (int i = 0; i < EEG_FEATURES; i++) pooled[i] = EEG_MAX(pooled[i], features[i]);
}

/* From the maximum over the lanes to the logit's count. */
int8_t eeg_head(const int8_t pooled[EEG_FEATURES]) {
    int8_t buffers[2][EEG_FRAME_BYTES];
    const int8_t *frame = pooled;
    for (int index = EEG_LANE_LAYERS; index < EEG_LAYERS; index++) {
        convolve(&eeg_layers[index], NULL, 0, frame, buffers[index % 2]);
        frame = buffers[index % 2];
    }
    return frame[0];
}
