/* The detector's state. It is public only so that it can be allocated statically: use eeg_detector.h's functions.
 *
 * A frame is 0.1 s of signal; within the network, it is one step of a layer's input. A lane is the part of the network
 * that runs for each pair alone, in a model that takes any pairs. A fixed montage has one lane, for all of them.
 */
#ifndef EEG_STATE_H
#define EEG_STATE_H

#include <stdint.h>

#include "eeg_config.h"
#include "eeg_events.h"

#define EEG_FILTERED_HZ 200
#define EEG_FRAMES_A_SECOND 10
#define EEG_FRAME_SAMPLES (EEG_FILTERED_HZ / EEG_FRAMES_A_SECOND / EEG_STEP) /* as the network takes them */
#define EEG_WINDOW_SAMPLES (EEG_WINDOW_FRAMES * EEG_FRAME_SAMPLES)
#define EEG_STORED_SAMPLES (EEG_STORED_FRAMES * EEG_FRAME_SAMPLES)
#define EEG_SPAN_FRAMES (EEG_WINDOW_FRAMES + EEG_MOST_CUT_FRAMES)
#define EEG_LANE_PAIRS (EEG_PAIRS / EEG_LANES)
#define EEG_ROWS (EEG_CHANNELS + EEG_PAIRS) /* faults are listed by channel, and then by pair */
#define EEG_BAND_WAVES 12
#define EEG_MAINS_WAVES 4
#define EEG_RECENT_S 10
#define EEG_MINUTE_S 60
#define EEG_LOOP_RETURNS 2 /* One would come by chance every few weeks. */
#define EEG_MOST_LINES 12
#define EEG_LOOK_SAMPLES (EEG_WINDOW_FRAMES * 5) /* the second look works at 50 Hz */

typedef uint32_t eeg_mask; /* a bit for each pair, or for each channel */

typedef struct {
    float held_uv[EEG_CHANNELS]; /* the latest value that was not missing */
    uint16_t missing_run[EEG_CHANNELS];
    uint8_t fading[EEG_CHANNELS]; /* samples left of the fade after a gap */
    eeg_mask seen;
    float sections[EEG_PAIRS][EEG_SECTIONS][2];
    float recent_uv[EEG_RESAMPLER_SAMPLES][EEG_PAIRS];
    int newest, phase;
} eeg_filters;

typedef struct {
    float sum, squares;
} eeg_moments;

typedef struct {
    float origin_uv; /* taken off each value, since an electrode's offset would use up a float's digits */
    float bands[2 * EEG_BAND_WAVES]; /* products with the waves of 2 to 14 Hz, and then of 19 to 31 Hz */
    float mains[EEG_MAINS_WAVES];
    eeg_moments whole, mains_span;
    uint16_t railed, missing;
} eeg_channel_second;

typedef int8_t eeg_latch; /* a count of evidence, which is negated while the latch is set */

typedef struct {
    uint32_t hash, anchor; /* of the latest 32 different values; the same, up to a few seconds ago */
    uint16_t anchor_age;
    uint8_t returns; /* of the hash to the anchor */
} eeg_loop;

typedef struct {
    eeg_channel_second channels[EEG_CHANNELS];
    eeg_moments pairs[EEG_PAIRS];
    int samples; /* of this second */
    eeg_loop loops[EEG_CHANNELS];
    eeg_latch alike[EEG_CHANNELS], floating[EEG_CHANNELS], quiet[EEG_CHANNELS], deep[EEG_CHANNELS];
    eeg_latch unrelated[EEG_CHANNELS];
    int16_t agreements[EEG_CHANNELS * (EEG_CHANNELS + 1) / 2]; /* running means, for each two channels */
    float centre_uv, rail_uv; /* rail_uv is 0 if the range is unknown */
    eeg_mask recent_good[EEG_RECENT_S]; /* the latest first */
    /* The verdict on the last whole second: */
    uint8_t faults[EEG_ROWS];
    float level_uv;
    eeg_mask ordinary, usable, doubted;
    int cut; /* it arrived, and no pair was good */
} eeg_quality;

typedef uint16_t eeg_level; /* in 1/64 uV */

/* A pair's RMS is measured over the whole band, at 8 to 15 Hz, and at 1 to 8 Hz. The first two are learnt. */
enum { EEG_WHOLE, EEG_ALPHA, EEG_SLOW, EEG_MEASURES, EEG_LEARNT = EEG_SLOW };

typedef struct {
    float sum_uv[EEG_PAIRS]; /* of the samples that make the next one at the bands' lower rate */
    float sections[EEG_MEASURES - EEG_ALPHA][EEG_PAIRS][EEG_BAND_SECTIONS][2];
    eeg_moments moments[EEG_MEASURES][EEG_PAIRS];
    int phase, samples, band_samples;
} eeg_meter;

typedef struct {
    float uv[EEG_MEASURES][EEG_PAIRS];
} eeg_rms;

typedef struct {
    eeg_level levels[EEG_LEARNT][EEG_PAIRS]; /* 0 where none is known */
} eeg_usual;

typedef struct {
    eeg_usual medians; /* 0 where the pair was mostly faulty */
    float logit;
    uint8_t scored, ictal;
} eeg_segment;

#if EEG_SPECTROGRAM
typedef struct {
    uint16_t sums[EEG_BINS], spectra; /* of the present segment */
    uint8_t undecided[EEG_BINS], learnt[EEG_LINE_SEGMENTS][EEG_BINS]; /* logarithms; the latest first */
    uint8_t excess[EEG_BINS]; /* of each bin over its neighbours, in the estimate that is in force */
} eeg_lines;
#endif

typedef struct {
#if EEG_SPECTROGRAM
    eeg_lines lines[EEG_PAIRS];
#endif
    eeg_level seconds[EEG_LEARNT][EEG_PAIRS][EEG_SEGMENT_S];
    uint8_t good_s[EEG_PAIRS];
    float logit; /* the latest in this segment */
    int scored;
    eeg_segment undecided;
    eeg_level levels[EEG_LEARNT][EEG_PAIRS][EEG_MEMORY_SEGMENTS]; /* the latest first */
    uint16_t level_counts[EEG_LEARNT][EEG_PAIRS];
    float logits[EEG_MEMORY_SEGMENTS];
    int logit_count, ictal_s, postictal_s; /* postictal_s is negative once the EEG is back to its background */
    int learnt_s;
    float night_uv[EEG_SLOW_ESTIMATE ? EEG_PAIRS : 1]; /* the slow estimate, or 0 */
    eeg_usual earlier[EEG_LATE_SEGMENTS]; /* in force in each of the last segments, the latest first */
    /* The estimate that is in force: */
    eeg_usual usual;
    float gains[EEG_PAIRS], logit_offset;
    uint8_t settled, steady; /* It is updated every segment until it is steady. */
} eeg_background;

/* The latest signal that was not cut out: one spectrum's samples, or a whole window of the network's input counts. */
typedef struct {
#if EEG_SPECTROGRAM
    int16_t counts[EEG_STORED_SAMPLES][EEG_PAIRS];
#else
    int8_t counts[EEG_STORED_SAMPLES][EEG_PAIRS];
    /* The frame that is being filled: each pair alone, and with the next in its chain added. */
    int8_t apart[EEG_FRAME_SAMPLES][EEG_PAIRS], joined[EEG_JOINS ? EEG_FRAME_SAMPLES : 1][EEG_PAIRS];
#endif
    int next, frames;
    uint8_t kept[(EEG_SPAN_FRAMES + 7) / 8]; /* a bit for each recent frame */
    int kept_frames;
} eeg_window;

typedef struct {
    int8_t past[EEG_LANE_BYTES]; /* each layer's earlier input frames */
    eeg_mean_sum sums[EEG_MEAN_CHANNELS];
    uint16_t next[EEG_LANE_LAYERS], frames;
} eeg_lane;

#if EEG_SPECTROGRAM

typedef struct {
    eeg_lane lanes[EEG_LANES + EEG_JOINS];
    uint32_t second; /* of the latest push, from 0 */
    int pushes;      /* in that second */
} eeg_scorer;

#else

#if EEG_SECOND_LOOK
typedef union {
    float series[EEG_FFT_SAMPLES];
    int16_t residual[EEG_WINDOW_SAMPLES];
    float matrices[2][EEG_PAIRS][EEG_PAIRS];
} eeg_workspace;

typedef struct {
    eeg_mask usable;
    uint8_t weights[(EEG_LOOK_SAMPLES + 1) / 2]; /* one for two samples */
    int has_source, line_count;
    float spread[EEG_PAIRS], beam[EEG_PAIRS];
    uint16_t line_bins[EEG_MOST_LINES];
} eeg_interference;
#endif

typedef struct {
    /* To save RAM, the second look works in the first lanes. They are then computed again from the window. */
    union {
        eeg_lane lanes[EEG_LANES];
#if EEG_SECOND_LOOK
        struct {
            eeg_workspace workspace;
            eeg_interference interference;
            int8_t cleaned[EEG_WINDOW_FRAMES][EEG_LANE_INPUTS];
            eeg_lane lane;
        } look;
#endif
    } memory;
    eeg_mask stale;                /* lanes that no longer hold the window */
    eeg_mask built_for[EEG_LANES]; /* the usable pairs for which each lane's input was made */
    uint32_t last_look;
    float cleaned_score;
} eeg_scorer;

#endif

typedef struct {
    uint32_t onset_ds;
    uint8_t priority, fault;
} eeg_condition;

typedef struct {
    eeg_event_fn on_event;
    void *context;
    uint32_t now_ds;
    eeg_condition open[EEG_EVENT_KINDS], electrodes[EEG_ROWS];
} eeg_conditions;

typedef struct {
    eeg_usual baseline; /* the background from before the seizure */
    int trusted;        /* It is too old to be the seizure's own start. */
    eeg_level recent[EEG_LOOK_BACK_S], peaks[EEG_PEAK_S]; /* of the slow band: the latest first; the highest first */
    eeg_mask ictal, ordinary;                             /* a bit for each recent second, the latest lowest */
} eeg_ending;

typedef struct {
    uint32_t recent[EEG_SMOOTHING_HOPS];
    uint64_t sum;
    int next, held, unscored_hops, hops_below;
    uint8_t awaits_fall, had_seizure, unresolved;
    uint32_t fell_ds, first_onset_ds, ended_ds, last_scored_ds, last_sign_ds;
    int unsure_s; /* scored seconds since the seizure last showed itself */
    eeg_ending ending;
} eeg_alert;

typedef struct {
    int blind_s, faulty_s; /* of the present loss */
    uint8_t minute[EEG_MINUTE_S]; /* each second's unscored frames, and a flag; the latest first */
    int blind_frames, began_stretch, unscored_frames;
    int was_lost, since_loss_s, intermittent_s, steady_s;
    uint8_t lost_percent[EEG_RECENT_S];
    int good_link_s, contrary_s;
    uint16_t bad_seconds[EEG_ROWS], good_s[EEG_ROWS];
    uint8_t spreading_s[EEG_ROWS];
} eeg_technical;

typedef struct {
    eeg_scorer scorer;
    eeg_window window;
    eeg_filters filters;
    eeg_quality quality;
    eeg_meter meter;
    eeg_background background;
    eeg_conditions conditions;
    eeg_alert alert;
    eeg_technical technical;
    uint32_t frames;
    int filtered, received, lost;  /* samples of the present frame */
    int second_lost, missing_frames; /* samples and frames of the present second */
    int has_scored;
    float score;
} eeg_detector;

#endif
