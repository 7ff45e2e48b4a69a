/* The wearer's ordinary EEG: each pair's level and the network's logit, as medians over segments of 10 s.
 *
 * It scales the network's input and lowers its score. Seizures, and the attenuation after them, are not learnt.
 * A level falls within a minute, but rises only as fast as a second, slow estimate allows.
 */
#include <float.h>

#include "eeg_internal.h"

#define SUREST 1e-7f /* A probability is kept this far from 0 and 1, so that its logit is finite. */
#define SEGMENTS_IN(seconds) (((int)(seconds) + EEG_SEGMENT_S - 1) / EEG_SEGMENT_S)
#define MOST_VALUES EEG_MAX(EEG_MEMORY_SEGMENTS, EEG_SEGMENT_S)

/* 0 if there are none. */
static float median_uv(const eeg_level *levels, int count) {
    float uv[MOST_VALUES];
    for (int i = 0; i < count; i++) uv[i] = eeg_level_uv(levels[i]);
    return count ? eeg_median(uv, count) : 0;
}

/* Only once a logit has been learnt. */
static float usual_logit(const eeg_background *background) {
    float logits[EEG_MEMORY_SEGMENTS];
    memcpy(logits, background->logits, sizeof logits);
    return eeg_median(logits, background->logit_count);
}

/* With little EEG, the estimate is moved only part of the way from its cold value. */
static float trust(int segments) { return EEG_MIN(1.0f, (float)(segments * EEG_SEGMENT_S) / EEG_TRUSTED_S); }

/* Whether too little has been learnt to tell a seizure from a loud background. */
static int is_starting(const eeg_background *background) {
    return EEG_SLOW_ESTIMATE ? (float)background->learnt_s <= EEG_SETTLING_S : !background->logit_count;
}

/* What the slow estimate allows a pair's level to rise to. */
static float highest_rise_uv(const eeg_background *background, int pair) {
    return EEG_SLOW_ESTIMATE && background->night_uv[pair] > 0 ? EEG_RISE_RATIO * background->night_uv[pair] : FLT_MAX;
}

/* Of a pair's latest `segments`, or of as many as it has. */
static float recent_uv(const eeg_background *background, int measure, int pair, int segments) {
    return median_uv(background->levels[measure][pair], EEG_MIN(background->level_counts[measure][pair], segments));
}

static float usual_uv(const eeg_background *background, int pair) {
    float level_uv = recent_uv(background, EEG_WHOLE, pair, EEG_MEMORY_SEGMENTS);
    if (EEG_SLOW_ESTIMATE) {
        float lately_uv = recent_uv(background, EEG_WHOLE, pair, SEGMENTS_IN(EEG_TRUSTED_S));
        level_uv = EEG_MIN(EEG_MIN(level_uv, EEG_FALL_RATIO * lately_uv), highest_rise_uv(background, pair));
    }
    return level_uv;
}

static void estimate(eeg_background *background) {
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        int count = background->level_counts[EEG_WHOLE][pair];
        float level_uv = usual_uv(background, pair);
        float alpha_uv = recent_uv(background, EEG_ALPHA, pair, EEG_MEMORY_SEGMENTS);
        background->usual.levels[EEG_WHOLE][pair] = eeg_to_level(level_uv);
        background->usual.levels[EEG_ALPHA][pair] = eeg_to_level(alpha_uv);
        level_uv = EEG_MIN(EEG_MAX(level_uv, EEG_LOWEST_UV), EEG_HIGHEST_UV);
        background->gains[pair] = expf(EEG_EXPONENT * trust(count) * logf(EEG_COLD_UV / level_uv));
        eeg_lines_estimate(&background->lines[pair]);
    }
    if (background->logit_count) {
        float excess = usual_logit(background) - EEG_FLOOR_LOGIT;
        excess = EEG_MIN(EEG_MAX(excess, 0.0f), EEG_LARGEST_EXCESS);
        background->logit_offset = EEG_LOGIT_SHARE * excess * trust(background->logit_count);
    }
    background->settled = (float)(background->logit_count * EEG_SEGMENT_S) >= EEG_SETTLING_S;
    background->steady = background->settled && !is_starting(background);
}

void eeg_background_init(eeg_background *background) {
    background->postictal_s = -1;
    estimate(background);
}

/* Note the network's own score, and return it relative to the wearer's usual one. */
float eeg_background_score(eeg_background *background, float network_score) {
    float score = EEG_MIN(EEG_MAX(network_score, SUREST), 1 - SUREST);
    background->logit = logf(score / (1 - score));
    background->scored = 1;
    return network_score / (network_score + (1 - network_score) * expf(background->logit_offset));
}

static int may_be_ictal(const eeg_background *background, float logit) {
    if (logit < EEG_ICTAL_LOGIT) return 0;
    return !background->logit_count || logit >= EEG_CLEAR_LOGIT || logit >= usual_logit(background) + EEG_ICTAL_RISE;
}

/* Whether a segment after a seizure still differs from the background, in its median pair. */
static int is_aftermath(const eeg_background *background, const eeg_segment *segment) {
    float ratios[EEG_PAIRS], ratio, since_s = (float)background->postictal_s;
    int count = 0;
    if (background->postictal_s == EEG_SEGMENT_S) return 1;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        eeg_level level = segment->medians.levels[EEG_WHOLE][pair], usual = background->usual.levels[EEG_WHOLE][pair];
        if (level && usual) ratios[count++] = (float)level / (float)usual;
    }
    if (!count) return 0;
    ratio = eeg_median(ratios, count);
    return (ratio < EEG_ATTENUATED_RATIO && since_s <= EEG_ATTENUATED_HOLD_S) ||
           (ratio > EEG_RAISED_RATIO && since_s <= EEG_RAISED_HOLD_S);
}

static int is_ordinary(eeg_background *background, const eeg_segment *segment, const eeg_segment *following) {
    if (segment->ictal) {
        /* Seizure-like EEG that goes on is learnt in the end, or a loud background would alarm all night. */
        float hold_s = is_starting(background) ? EEG_COLD_HOLD_S : EEG_ICTAL_HOLD_S;
        background->ictal_s += EEG_SEGMENT_S;
        background->postictal_s = 0;
        return (float)background->ictal_s > (segment->logit >= EEG_CLEAR_LOGIT ? EEG_CLEAR_HOLD_S : hold_s);
    }
    if (background->postictal_s >= 0) {
        background->postictal_s += EEG_SEGMENT_S;
        if (is_aftermath(background, segment)) return 0;
    }
    if (following->ictal) return 0;
    background->ictal_s = 0;
    background->postictal_s = -1;
    return 1;
}

/* A step of fixed size towards each segment's level makes the slow estimate a running median. */
static void follow_slowly(eeg_background *background, int pair, float level_uv) {
    float *night_uv = &background->night_uv[pair];
    if (*night_uv > 0) {
        *night_uv *= level_uv > *night_uv ? EEG_NIGHT_STEP : level_uv < *night_uv ? 1 / EEG_NIGHT_STEP : 1;
    } else if (!is_starting(background) && background->level_counts[EEG_WHOLE][pair] >= SEGMENTS_IN(EEG_SETTLING_S)) {
        *night_uv = recent_uv(background, EEG_WHOLE, pair, SEGMENTS_IN(EEG_SETTLING_S));
    }
}

static void remember(eeg_background *background, const eeg_segment *segment, int measure, int pair) {
    EEG_AGE(background->levels[measure][pair]);
    background->levels[measure][pair][0] = segment->medians.levels[measure][pair];
    if (background->level_counts[measure][pair] < EEG_MEMORY_SEGMENTS) background->level_counts[measure][pair]++;
}

static void learn(eeg_background *background, const eeg_segment *segment) {
    const eeg_level *levels = segment->medians.levels[EEG_WHOLE];
    eeg_mask plausible = 0;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        float level_uv = eeg_level_uv(levels[pair]);
        if (!levels[pair] || level_uv < EEG_SILENT_UV || level_uv > EEG_LOOSE_UV) continue;
        plausible |= EEG_BIT(pair);
        remember(background, segment, EEG_WHOLE, pair);
        /* A seizure's end is judged by this band, so it never learns EEG that looked like one. */
        if (segment->logit - background->logit_offset < EEG_ICTAL_LOGIT) remember(background, segment, EEG_ALPHA, pair);
        /* A rhythm that makes the EEG louder than the night's may be a seizure that is still growing. */
        if (level_uv <= highest_rise_uv(background, pair)) eeg_lines_learn(&background->lines[pair]);
    }
    if (!plausible) return;
    background->learnt_s += EEG_SEGMENT_S;
    for (int pair = 0; EEG_SLOW_ESTIMATE && pair < EEG_PAIRS; pair++) {
        float level_uv = EEG_HAS(plausible, pair) ? eeg_level_uv(levels[pair]) : background->night_uv[pair];
        follow_slowly(background, pair, level_uv);
    }
    EEG_AGE(background->logits);
    background->logits[0] = segment->logit;
    if (background->logit_count < EEG_MEMORY_SEGMENTS) background->logit_count++;
}

static void end_segment(eeg_background *background) {
    eeg_segment segment, *earlier = &background->undecided;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        int good_s = background->good_s[pair] >= EEG_FEWEST_GOOD_S ? background->good_s[pair] : 0;
        for (int measure = 0; measure < EEG_LEARNT; measure++) {
            segment.medians.levels[measure][pair] = eeg_to_level(median_uv(background->seconds[measure][pair], good_s));
        }
        background->good_s[pair] = 0;
    }
    segment.logit = background->logit;
    segment.scored = background->scored != 0;
    segment.ictal = segment.scored && may_be_ictal(background, segment.logit);
    background->scored = 0;
    /* A segment waits for the next, which shows whether a seizure was beginning in it. */
    if (earlier->scored && is_ordinary(background, earlier, &segment)) learn(background, earlier);
    *earlier = segment;
    for (int pair = 0; pair < EEG_PAIRS; pair++) eeg_lines_end_segment(&background->lines[pair]);
}

/* `second` counts from 1. `ordinary` are the pairs that had no fault in it, and were under no suspicion. */
void eeg_background_end_second(eeg_background *background, uint32_t second, const eeg_rms *rms, eeg_mask ordinary) {
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        if (!EEG_HAS(ordinary, pair)) continue;
        for (int measure = 0; measure < EEG_LEARNT; measure++) {
            background->seconds[measure][pair][background->good_s[pair]] = eeg_to_level(rms->uv[measure][pair]);
        }
        background->good_s[pair]++;
    }
    if (second % EEG_SEGMENT_S) return;
    EEG_AGE(background->earlier);
    background->earlier[0] = background->usual;
    end_segment(background);
    if (!background->steady || second % EEG_UPDATE_S == 0) estimate(background);
}
