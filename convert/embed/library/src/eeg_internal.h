/* What the library's files share. A program needs only eeg_detector.h. */
#ifndef EEG_INTERNAL_H
#define EEG_INTERNAL_H

#include <math.h>
#include <string.h>

#include "eeg_detector.h"

typedef char eeg_needs_32_bit_int_and_float[sizeof(int) >= 4 && sizeof(float) == 4 ? 1 : -1];
typedef char eeg_needs_arithmetic_shift[-2 >> 1 == -1 ? 1 : -1];

#define EEG_BIT(index) ((eeg_mask)1 << (index))
#define EEG_HAS(mask, index) ((int)((mask) >> (index) & 1))
#define EEG_FIRST(count) ((eeg_mask)0xFFFFFFFFu >> (32 - (count)))
#define EEG_MIN(a, b) ((a) < (b) ? (a) : (b))
#define EEG_MAX(a, b) ((a) > (b) ? (a) : (b))
/* Make room at the front of an array that has its latest element first. */
#define EEG_AGE(array) memmove(&(array)[1], &(array)[0], sizeof(array) - sizeof((array)[0]))

/* A function is kept apart where its arrays would stay on its caller's stack, or its loop needs every register. */
#ifdef __GNUC__
#define EEG_NOINLINE __attribute__((noinline))
#define EEG_WORD_ALIGNED __attribute__((aligned(4)))
#else
#define EEG_NOINLINE
#define EEG_WORD_ALIGNED
#endif

static inline int eeg_count(eeg_mask mask) {
    int count = 0;
    for (; mask; mask &= mask - 1) count++;
    return count;
}

static inline void eeg_add(eeg_moments *moments, float value) {
    moments->sum += value;
    moments->squares += value * value;
}

static inline float eeg_deviation(eeg_moments moments, int samples) {
    float mean = moments.sum / (float)samples, variance = moments.squares / (float)samples - mean * mean;
    return variance > 0 ? sqrtf(variance) : 0;
}

/* ---- eeg_constants.c, which edge-embed generates ---- */

typedef struct {
    eeg_mask members; /* the channels that it is made of */
    eeg_mask peers;   /* the pairs on its side of the head */
    int8_t onward;    /* the pair that the network's input adds to it, or -1 */
    uint8_t terms;
    struct {
        uint8_t channel;
        int8_t sign;
    } term[EEG_MOST_TERMS];
} eeg_pair;

/* From a sum of products to an output count. The bias includes the input's zero point. */
typedef struct {
    int32_t bias, multiplier;
    int8_t shift;
} eeg_output;

/* A convolution, or a mean over time if it has no weights. A frame's bytes are rows of channels. */
typedef struct {
    const int8_t *weights; /* in blocks of four inputs for each of four outputs, padded with zeros */
    const eeg_output *outputs;
    int32_t frame_bytes, row_bytes, kernel_bytes; /* of the input: all rows, one, and those under the kernel */
    int32_t rows, channels;                       /* of the output */
    int32_t taps, dilation;                       /* in frames */
    int32_t past_frames, past_offset;             /* its share of a lane's `past` */
    int32_t first_frame;                          /* the first of a window for which it has an output */
    int32_t zero_point, lowest, highest;
} eeg_layer;

#define EEG_DELAY_TAPS 16

extern const uint8_t eeg_channel_inputs[EEG_CHANNELS]; /* each channel's place among the electrodes */
extern const char *const eeg_row_names[EEG_ROWS];
extern const eeg_pair eeg_pairs[EEG_PAIRS];
extern const float eeg_sections[EEG_SECTIONS][5]; /* b0, b1, b2, a1, a2 */
extern const float eeg_resampler_taps[EEG_RESAMPLER_TAPS];
extern const int16_t eeg_band_waves[EEG_SECOND_SAMPLES][2 * EEG_BAND_WAVES]; /* in EEG_BAND_WAVE_UNITs */
extern const float eeg_mains_waves[EEG_MAINS_SAMPLES][EEG_MAINS_WAVES];
extern const float eeg_count_floors_uv[256]; /* the least input that gives each count, from -128 up */
extern const float eeg_count_values_uv[256];
extern const float eeg_quarter_delays[4][EEG_DELAY_TAPS]; /* interpolate 0 to 3 quarters past the eighth tap */
extern const eeg_layer eeg_layers[EEG_LAYERS];

static inline float eeg_derive(int pair, const float channels[EEG_CHANNELS]) {
    const eeg_pair *recipe = &eeg_pairs[pair];
    float sum = 0;
    for (int i = 0; i < recipe->terms; i++) sum += (float)recipe->term[i].sign * channels[recipe->term[i].channel];
    return sum;
}

/* The pair that is added to this one in the network's input, or -1. */
static inline int eeg_onward(int pair, eeg_mask usable) {
    int onward = eeg_pairs[pair].onward;
    return EEG_JOINS_PAIRS && onward >= 0 && EEG_HAS(usable, onward) ? onward : -1;
}

static inline float eeg_count_uv(int8_t count) { return eeg_count_values_uv[count + 128]; }

/* Every pair's count at one sample of a whole window. Sample 0 is the oldest. */
static inline const int8_t *eeg_window_at(const eeg_window *window, int sample) {
    sample += window->next;
    return window->counts[sample < EEG_WINDOW_SAMPLES ? sample : sample - EEG_WINDOW_SAMPLES];
}

/* ---- eeg_filters.c ---- */
eeg_mask eeg_filters_push(eeg_filters *filters, const float uv[EEG_ELECTRODES]);
int eeg_filters_pull(eeg_filters *filters, float pair_uv[EEG_PAIRS]);

/* ---- eeg_quality.c ---- */
void eeg_quality_init(eeg_quality *quality);
void eeg_quality_push(eeg_quality *quality, const float uv[EEG_CHANNELS], eeg_mask missing);
void eeg_quality_judge(eeg_quality *quality);

/* ---- eeg_no_eeg.c ---- */
typedef struct {
    float eeg_uv[EEG_CHANNELS], hum_uv[EEG_CHANNELS];
    float pair_eeg_uv[EEG_PAIRS], pair_fast_uv[EEG_PAIRS];
    eeg_mask patchy;     /* channels that lost too much for their level to be evidence */
    eeg_mask mostly_hum; /* Muscle can be as strong at 50 Hz, but is spread far wider. */
} eeg_levels;
void eeg_no_eeg_init(eeg_quality *quality);
void eeg_loop_push(eeg_loop *loop, float uv);
eeg_mask eeg_find_no_eeg(eeg_quality *quality, const eeg_levels *levels);

/* ---- eeg_numeric.c ---- */
void eeg_sort(float *values, int count);
float eeg_median(float *values, int count);
float eeg_dot(const float *first, const float *second, int count);
void eeg_solve(float *matrix, float *vector, int size);
void eeg_strongest_eigenvectors(eeg_workspace *work, float (*vectors)[EEG_PAIRS], int count);
void eeg_power_spectrum(float *series, int samples);

/* ---- eeg_background.c ---- */
void eeg_background_init(eeg_background *background);
void eeg_background_push(eeg_background *background, const float pair_uv[EEG_PAIRS]);
float eeg_background_score(eeg_background *background, float network_score);
void eeg_background_end_second(eeg_background *background, uint32_t second, eeg_mask ordinary);

/* ---- eeg_window.c ---- */
int8_t eeg_quantize(float uv);
void eeg_window_push(eeg_window *window, int sample, const float pair_uv[EEG_PAIRS]);
void eeg_window_end_frame(eeg_window *window, uint32_t frame, int kept);
void eeg_window_cut_second(eeg_window *window, uint32_t last_frame);
int eeg_window_is_whole(const eeg_window *window);
int eeg_window_is_refilling(const eeg_window *window, uint32_t frames);

/* ---- eeg_network.c ---- */
void eeg_lane_reset(eeg_lane *lane);
void eeg_lane_push(eeg_lane *lane, const int8_t input[EEG_LANE_INPUTS], int8_t features[EEG_FEATURES]);
void eeg_pool_reset(int8_t pooled[EEG_FEATURES]);
void eeg_pool(int8_t pooled[EEG_FEATURES], const int8_t features[EEG_FEATURES]);
int8_t eeg_head(const int8_t pooled[EEG_FEATURES]);

/* ---- eeg_interference.c ---- */
int eeg_find_interference(eeg_interference *found, eeg_workspace *work, const eeg_window *window, eeg_mask usable);
void eeg_clean_pair(const eeg_interference *found, eeg_workspace *work, const eeg_window *window, int pair);
#define EEG_RESIDUAL_UV 0.125f /* the unit in which eeg_clean_pair leaves its result, in `work->residual` */

/* ---- eeg_scorer.c ---- */
void eeg_scorer_init(eeg_scorer *scorer);
float eeg_scorer_push(eeg_scorer *scorer, const eeg_window *window, eeg_mask usable);
float eeg_scorer_look_again(eeg_scorer *scorer, const eeg_window *window, eeg_mask usable, uint32_t hop, float score);

/* ---- eeg_events.c ---- */
void eeg_start(eeg_conditions *all, eeg_event_kind kind, eeg_priority priority, uint32_t onset_ds, eeg_fault fault);
void eeg_end(eeg_conditions *all, eeg_event_kind kind, int unresolved);
void eeg_start_electrode(eeg_conditions *all, int row, uint32_t onset_ds, eeg_fault fault);
void eeg_end_electrode(eeg_conditions *all, int row, int unresolved);

static inline int eeg_is_open(const eeg_conditions *all, eeg_event_kind kind) { return all->open[kind].priority != 0; }

static inline uint32_t eeg_ago(const eeg_conditions *all, int ds) {
    return all->now_ds > (uint32_t)ds ? all->now_ds - (uint32_t)ds : 0;
}

/* ---- eeg_alert.c ---- */
void eeg_alert_on_hop(eeg_alert *alert, eeg_conditions *all, float score);
void eeg_alert_on_second(eeg_alert *alert, eeg_conditions *all, int scored);
int eeg_alert_is_recent(const eeg_alert *alert, const eeg_conditions *all);

/* ---- eeg_technical.c ---- */
typedef struct {
    const eeg_quality *quality;
    int has_signal;   /* enough pairs were usable, and some samples came */
    int scored;       /* and the window was not filling again after a long loss */
    int lost_percent; /* of its samples */
    int after_seizure;
} eeg_second;
void eeg_technical_init(eeg_technical *technical);
void eeg_technical_on_hop(eeg_technical *technical, int scored);
void eeg_technical_on_second(eeg_technical *technical, eeg_conditions *all, const eeg_second *second);

#endif
