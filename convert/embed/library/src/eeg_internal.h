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

/* The nearest of 0 to 255. */
static inline uint8_t eeg_to_byte(float value) { return (uint8_t)EEG_MIN(EEG_MAX(value + 0.5f, 0.0f), 255.0f); }

static inline int16_t eeg_to_int16(float value) {
    return (int16_t)EEG_MIN(EEG_MAX(value + (value < 0 ? -0.5f : 0.5f), -32767.0f), 32767.0f);
}

#define EEG_LEVELS_A_UV 64.0f

static inline eeg_level eeg_to_level(float uv) { return (eeg_level)EEG_MIN(uv * EEG_LEVELS_A_UV + 0.5f, 65535.0f); }

static inline float eeg_level_uv(eeg_level level) { return (float)level * (1 / EEG_LEVELS_A_UV); }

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
    int32_t past_frames;                          /* that it looks back */
    int32_t ring_frames, past_offset;             /* its share of a lane's `past`, with EEG_SPARE_FRAMES more */
    int32_t first_frame;                          /* the first of a window for which it has an output */
    int32_t zero_point, lowest, highest;
} eeg_layer;

typedef struct {
    float x, y;
} eeg_complex;

typedef struct {
    uint16_t first_bin, bins;
} eeg_band;

extern const uint8_t eeg_channel_inputs[EEG_CHANNELS]; /* each channel's place among the electrodes */
extern const char *const eeg_row_names[EEG_ROWS];
extern const eeg_pair eeg_pairs[EEG_PAIRS];
extern const float eeg_sections[EEG_SECTIONS][5]; /* b0, b1, b2, a1, a2 */
extern const float eeg_band_sections[EEG_MEASURES - EEG_ALPHA][EEG_BAND_SECTIONS][5];
extern const float eeg_resampler_taps[EEG_RESAMPLER_TAPS];
extern const int16_t eeg_band_waves[EEG_SECOND_SAMPLES][2 * EEG_BAND_WAVES]; /* in EEG_BAND_WAVE_UNITs */
extern const float eeg_mains_waves[EEG_MAINS_SAMPLES][EEG_MAINS_WAVES];
extern const eeg_layer eeg_layers[EEG_LAYERS];
extern const eeg_output eeg_lane_means[EEG_LANES]; /* for the mean over one lane, over two, and so on */
#if EEG_SPECTROGRAM
extern const float eeg_taper[EEG_FFT_SAMPLES]; /* times EEG_STORED_UV */
extern const eeg_band eeg_bands[EEG_BANDS];
extern const float eeg_band_weights[]; /* of one band's bins after another's */
#else
extern const float eeg_count_floors_uv[256]; /* the least input that gives each count, from -128 up */
extern const float eeg_count_values_uv[256];
#endif
#if EEG_SECOND_LOOK
extern const float eeg_quarter_delays[4][EEG_DELAY_TAPS]; /* interpolate 0 to 3 quarters past the eighth tap */
#endif
#if EEG_SPECTROGRAM || EEG_SECOND_LOOK
extern const eeg_complex eeg_fft_turns[];                 /* exp(-2 pi i n / EEG_FFT_SAMPLES) */
extern const uint16_t eeg_fft_swaps[EEG_FFT_SAMPLES / 2]; /* made in turn, they put the points in the FFT's order */
#endif

static inline float eeg_derive(int pair, const float channels[EEG_CHANNELS]) {
    const eeg_pair *recipe = &eeg_pairs[pair];
    float sum = 0;
    for (int i = 0; i < recipe->terms; i++) sum += (float)recipe->term[i].sign * channels[recipe->term[i].channel];
    return sum;
}

/* The pair that is added to this one in the network's input, or -1. */
static inline int eeg_onward(int pair, eeg_mask usable) {
    int onward = eeg_pairs[pair].onward;
    return EEG_JOINS && onward >= 0 && EEG_HAS(usable, onward) ? onward : -1;
}

#if !EEG_SPECTROGRAM
static inline float eeg_count_uv(int8_t count) { return eeg_count_values_uv[count + 128]; }

/* Every pair's count at one sample of a whole window. Sample 0 is the oldest. */
static inline const int8_t *eeg_window_at(const eeg_window *window, int sample) {
    sample += window->next;
    return window->counts[sample < EEG_WINDOW_SAMPLES ? sample : sample - EEG_WINDOW_SAMPLES];
}
#endif

/* ---- eeg_filters.c ---- */
eeg_mask eeg_filters_push(eeg_filters *filters, const float uv[EEG_ELECTRODES]);
int eeg_filters_pull(eeg_filters *filters, float pair_uv[EEG_PAIRS]);
void eeg_meter_push(eeg_meter *meter, const float pair_uv[EEG_PAIRS], int lost);
void eeg_meter_end_second(eeg_meter *meter, eeg_rms *rms);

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
#if EEG_SECOND_LOOK
void eeg_solve(float *matrix, float *vector, int size);
void eeg_strongest_eigenvectors(eeg_workspace *work, float (*vectors)[EEG_PAIRS], int count);
#endif

/* ---- eeg_fft.c ---- */
void eeg_power_spectrum(float series[EEG_FFT_SAMPLES]);

/* ---- eeg_lines.c ---- */
#if EEG_SPECTROGRAM
void eeg_lines_add(eeg_lines *lines, const float power[EEG_BINS]);
void eeg_lines_learn(eeg_lines *lines);
void eeg_lines_end_segment(eeg_lines *lines);
void eeg_lines_estimate(eeg_lines *lines);
void eeg_lines_divide(const eeg_lines *lines, float power[EEG_BINS]);
#else
#define eeg_lines_learn(lines) ((void)0)
#define eeg_lines_end_segment(lines) ((void)0)
#define eeg_lines_estimate(lines) ((void)0)
#endif

/* ---- eeg_background.c ---- */
void eeg_background_init(eeg_background *background);
float eeg_background_score(eeg_background *background, float network_score);
void eeg_background_end_second(eeg_background *background, uint32_t second, const eeg_rms *rms, eeg_mask ordinary);

/* ---- eeg_window.c ---- */
int8_t eeg_quantize(float uv);
void eeg_window_push(eeg_window *window, int sample, const float pair_uv[EEG_PAIRS]);
void eeg_window_end_frame(eeg_window *window, uint32_t frame, int kept);
void eeg_window_cut_second(eeg_window *window, uint32_t last_frame);
int eeg_window_is_whole(const eeg_window *window);
int eeg_window_is_refilling(const eeg_window *window, uint32_t frames);

/* ---- eeg_network.c ---- */
typedef struct {
    int8_t joined[EEG_MEAN_OF_LANES ? 2 : 1][EEG_FEATURES]; /* the maximum over the lanes, and then their mean */
    int16_t sums[EEG_MEAN_OF_LANES ? EEG_FEATURES : 1];
    int lanes;
} eeg_pool;
void eeg_lane_reset(eeg_lane *lane);
int eeg_lane_push(eeg_lane *lane, const int8_t input[EEG_LANE_INPUTS], int8_t features[EEG_FEATURES]);
void eeg_lane_take_back(eeg_lane *lane);
void eeg_pool_reset(eeg_pool *pool);
void eeg_pool_add(eeg_pool *pool, const int8_t features[EEG_FEATURES]);
int8_t eeg_head(eeg_pool *pool);

static inline float eeg_pool_score(eeg_pool *pool) {
    float logit = EEG_LOGIT_SCALE * (float)(eeg_head(pool) - EEG_LOGIT_ZERO_POINT);
    return 1 / (1 + expf(-EEG_MAX(logit, -80.0f)));
}

/* ---- eeg_interference.c ---- */
#if EEG_SECOND_LOOK
int eeg_find_interference(eeg_interference *found, eeg_workspace *work, const eeg_window *window, eeg_mask usable);
void eeg_clean_pair(const eeg_interference *found, eeg_workspace *work, const eeg_window *window, int pair);
#define EEG_RESIDUAL_UV 0.125f /* the unit in which eeg_clean_pair leaves its result, in `work->residual` */
#endif

/* ---- eeg_spectrogram.c, or eeg_scorer.c for a network that takes samples ---- */
void eeg_scorer_init(eeg_scorer *scorer);
/* Take the window's newest frame, which makes `frames` since the start. Returns a score or EEG_NO_SCORE. */
float eeg_scorer_push(eeg_scorer *scorer, eeg_background *background, const eeg_window *window, uint32_t frames,
                      eeg_mask usable, int wants_score);
/* Forget the second that is ending, before its last frame is pushed. `second` counts from 0. */
void eeg_scorer_cut_second(eeg_scorer *scorer, uint32_t second);

/* ---- eeg_events.c ---- */
void eeg_start(eeg_conditions *all, eeg_event_kind kind, eeg_priority priority, uint32_t onset_ds, eeg_fault fault);
void eeg_end(eeg_conditions *all, eeg_event_kind kind, int unresolved);
void eeg_start_electrode(eeg_conditions *all, int row, uint32_t onset_ds, eeg_fault fault);
void eeg_end_electrode(eeg_conditions *all, int row, int unresolved);

static inline int eeg_is_open(const eeg_conditions *all, eeg_event_kind kind) { return all->open[kind].priority != 0; }

static inline uint32_t eeg_ago(const eeg_conditions *all, int ds) {
    return all->now_ds > (uint32_t)ds ? all->now_ds - (uint32_t)ds : 0;
}

/* ---- eeg_ending.c ---- */
typedef struct {
    const eeg_rms *rms;
    eeg_mask good;
    int scored;
} eeg_observation;
void eeg_ending_begin(eeg_ending *ending, const eeg_background *background, int follows_closely);
void eeg_ending_on_second(eeg_ending *ending, const eeg_observation *seen, int in_seizure, int awaits_fall);
int eeg_is_still_ictal(const eeg_ending *ending);
int eeg_is_back_to_ordinary(const eeg_ending *ending);

/* ---- eeg_alert.c ---- */
void eeg_alert_on_hop(eeg_alert *alert, eeg_conditions *all, const eeg_background *background, float score);
void eeg_alert_on_second(eeg_alert *alert, eeg_conditions *all, const eeg_observation *seen);
int eeg_alert_is_recent(const eeg_alert *alert, const eeg_conditions *all);

/* ---- eeg_technical.c ---- */
typedef struct {
    const eeg_quality *quality;
    int has_signal;   /* enough pairs were usable, and some samples came */
    int scored;       /* and the window was not filling again after a long loss */
    int lost_percent; /* of its samples */
    int after_seizure;
    int settled; /* The wearer's background is known. */
} eeg_second;
void eeg_technical_init(eeg_technical *technical);
void eeg_technical_on_hop(eeg_technical *technical, int scored);
void eeg_technical_on_second(eeg_technical *technical, eeg_conditions *all, const eeg_second *second);

#endif
