/* While a seizure is open: whether the EEG itself still looks ictal, or is back near the wearer's background. */
#include "eeg_internal.h"

static void add_to_peaks(eeg_level peaks[EEG_PEAK_S], eeg_level level) {
    for (int rank = 0; rank < EEG_PEAK_S; rank++) {
        eeg_level lower = EEG_MIN(peaks[rank], level);
        peaks[rank] = EEG_MAX(peaks[rank], level);
        level = lower;
    }
}

/* The lowest of the latest estimates, since the start of a seizure is learnt until it is found. */
static void take_baseline(eeg_ending *ending, const eeg_background *background) {
    ending->trusted = 0;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        for (int measure = 0; measure < EEG_LEARNT; measure++) {
            eeg_level lowest = 0;
            for (int age = 0; age < EEG_LATE_SEGMENTS; age++) {
                eeg_level level = background->earlier[age].levels[measure][pair];
                if (level && (!lowest || level < lowest)) lowest = level;
            }
            ending->baseline.levels[measure][pair] = lowest;
        }
        ending->trusted |= background->earlier[EEG_LATE_SEGMENTS - 1].levels[EEG_ALPHA][pair] > 0;
    }
}

void eeg_ending_begin(eeg_ending *ending, const eeg_background *background, int follows_closely) {
    /* Just after a seizure that may not have ended, the background may have learnt it. */
    if (!(follows_closely && ending->trusted)) take_baseline(ending, background);
    if (!follows_closely) memset(ending->peaks, 0, sizeof ending->peaks);
    for (int age = 0; age < EEG_LOOK_BACK_S; age++) add_to_peaks(ending->peaks, ending->recent[age]);
    ending->ictal = ending->ordinary = 0;
}

/* The median good pair's RMS at 1 to 8 Hz, on the louder side of the head. */
static float slow_level_uv(const eeg_observation *seen) {
    float louder_uv = 0, uv[EEG_PAIRS];
    eeg_mask measured = 0;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        eeg_mask side = eeg_pairs[pair].peers & seen->good;
        int count = 0;
        if (!side || side == measured) continue;
        measured = side;
        for (int peer = 0; peer < EEG_PAIRS; peer++) {
            if (EEG_HAS(side, peer)) uv[count++] = seen->rms->uv[EEG_SLOW][peer];
        }
        uv[0] = eeg_median(uv, count);
        louder_uv = EEG_MAX(louder_uv, uv[0]);
    }
    return louder_uv;
}

/* The RMS over the baseline, in the pair at the upper quartile, so that a focus counts. 0 without a baseline. */
static float excess(const eeg_ending *ending, const eeg_observation *seen, int measure) {
    const eeg_usual *baseline = &ending->baseline;
    float ratios[EEG_PAIRS];
    int count = 0;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        if (EEG_HAS(seen->good, pair) && baseline->levels[EEG_WHOLE][pair] && baseline->levels[EEG_ALPHA][pair]) {
            ratios[count++] = seen->rms->uv[measure][pair] / eeg_level_uv(baseline->levels[measure][pair]);
        }
    }
    eeg_sort(ratios, count);
    return count ? ratios[3 * count / 4] : 0;
}

static void note(eeg_mask *seconds, int met) { *seconds = (*seconds << 1 | (eeg_mask)met) & EEG_FIRST(EEG_OF_S); }

void eeg_ending_on_second(eeg_ending *ending, const eeg_observation *seen, int in_seizure, int awaits_fall) {
    float slow_uv = slow_level_uv(seen), level_ratio, alpha_ratio;
    int at_seizure_level, loud, near;
    EEG_AGE(ending->recent);
    ending->recent[0] = eeg_to_level(slow_uv);
    if (!in_seizure) return;
    if (awaits_fall) add_to_peaks(ending->peaks, ending->recent[0]);
    at_seizure_level = slow_uv >= EEG_ICTAL_SHARE * eeg_level_uv(ending->peaks[EEG_PEAK_S - 1]);
    level_ratio = excess(ending, seen, EEG_WHOLE);
    alpha_ratio = excess(ending, seen, EEG_ALPHA);
    loud = (level_ratio >= EEG_ICTAL_RATIO && alpha_ratio >= EEG_ICTAL_ALPHA_RATIO) ||
           (!ending->trusted && slow_uv >= EEG_ICTAL_UV);
    /* Nothing here raises an alarm for a suppression, so EEG far below the background must not reassure. */
    near = level_ratio > EEG_ATTENUATED_RATIO && EEG_MAX(level_ratio, alpha_ratio) <= EEG_ENDED_RATIO;
    note(&ending->ictal, loud && at_seizure_level);
    note(&ending->ordinary, near && (ending->trusted || !at_seizure_level));
}

int eeg_is_still_ictal(const eeg_ending *ending) {
    return EEG_HAS(ending->ictal, 0) && eeg_count(ending->ictal) >= EEG_ICTAL_S;
}

int eeg_is_back_to_ordinary(const eeg_ending *ending) { return eeg_count(ending->ordinary) >= EEG_ORDINARY_S; }
