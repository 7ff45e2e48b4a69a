/* The scorer of a network that takes a spectrogram: each stride, every pair's band powers go into its lane.
 *
 * Only the latest spectrum's samples are stored, so the spectra in a lane are never computed again. Instead, every lane
 * always runs: a dead pair's too, and for a pair that can be joined to the next, one lane with it and one without.
 */
#include "eeg_internal.h"

#if EEG_SPECTROGRAM

void eeg_scorer_init(eeg_scorer *scorer) { memset(scorer, 0, sizeof *scorer); }

static void add_tapered(float *series, const eeg_window *window, int pair) {
    const float *taper = eeg_taper;
    for (int at = window->next; at < EEG_STORED_SAMPLES; at++) *series++ += *taper++ * (float)window->counts[at][pair];
    for (int at = 0; at < window->next; at++) *series++ += *taper++ * (float)window->counts[at][pair];
}

static int8_t to_count(float power) {
    float log_power = EEG_MIN(logf(EEG_MAX(power, EEG_LOWEST_POWER)), EEG_HIGHEST_LOG);
    return (int8_t)(eeg_to_byte(log_power * EEG_COUNTS_A_LOG + (EEG_COUNT_AT_LOG_0 - INT8_MIN)) + INT8_MIN);
}

EEG_NOINLINE static void measure_bands(eeg_lines *lines, const eeg_window *window, int pair, int onward, int for_lines,
                                       int8_t counts[EEG_BANDS]) {
    float series[EEG_FFT_SAMPLES] = {0}, *power = series + 1; /* The bins begin above 0 Hz. */
    const float *weight = eeg_band_weights;
    add_tapered(series, window, pair);
    if (onward >= 0) add_tapered(series, window, onward);
    eeg_power_spectrum(series);
    if (for_lines) eeg_lines_add(lines, power);
    eeg_lines_divide(lines, power);
    for (int band = 0; band < EEG_BANDS; band++) {
        int bins = eeg_bands[band].bins;
        counts[band] = to_count(eeg_dot(weight, power + eeg_bands[band].first_bin, bins));
        weight += bins;
    }
}

float eeg_scorer_push(eeg_scorer *scorer, eeg_background *background, const eeg_window *window, uint32_t frames,
                      eeg_mask usable, int wants_score) {
    /* Lines are learnt from the spectra that tile a segment without overlap. */
    int in_segment = (int)((frames - 1) % (EEG_SEGMENT_S * EEG_FRAMES_A_SECOND)) + 1;
    int for_lines = EEG_BACKGROUND && in_segment % EEG_STORED_FRAMES == 0;
    uint32_t second = (frames - 1) / EEG_FRAMES_A_SECOND;
    eeg_lane *lane = scorer->lanes;
    eeg_pool pool;

    if (frames % EEG_STRIDE_FRAMES || window->frames < EEG_STORED_FRAMES) return EEG_NO_SCORE;
    scorer->pushes = second == scorer->second ? scorer->pushes + 1 : 1;
    scorer->second = second;
    eeg_pool_reset(&pool);
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        for (int joined = 0; joined <= (eeg_pairs[pair].onward >= 0); joined++) {
            int8_t input[EEG_BANDS], features[EEG_FEATURES];
            int onward = joined ? eeg_pairs[pair].onward : -1, in_use = onward == eeg_onward(pair, usable);
            measure_bands(&background->lines[pair], window, pair, onward, for_lines && in_use, input);
            if (eeg_lane_push(lane++, input, features) && in_use && EEG_HAS(usable, pair)) {
                eeg_pool_add(&pool, features);
            }
        }
    }
    return wants_score && pool.lanes ? eeg_pool_score(&pool) : EEG_NO_SCORE;
}

void eeg_scorer_cut_second(eeg_scorer *scorer, uint32_t second) {
    for (; second == scorer->second && scorer->pushes; scorer->pushes--) {
        for (int lane = 0; lane < EEG_LANES + EEG_JOINS; lane++) eeg_lane_take_back(&scorer->lanes[lane]);
    }
}

#endif
