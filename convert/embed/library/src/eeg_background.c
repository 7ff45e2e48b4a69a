/* The wearer's ordinary EEG: each pair's level and the network's logit, as medians over segments of 10 s.
 *
 * It scales the network's input and lowers its score. Seizures, and the attenuation after them, are not learnt.
 */
#include "eeg_internal.h"

#define LEVELS_A_UV 64.0f
#define FEWEST_GOOD_S 6
#define LARGEST_EXCESS 30.0f
#define SUREST 1e-7f /* A probability is kept this far from 0 and 1, so that its logit is finite. */
#define UNKNOWN (-1.0f)
#define MOST_VALUES EEG_MAX(EEG_MEMORY_SEGMENTS, EEG_SEGMENT_S)

static eeg_level to_level(float uv) { return (eeg_level)EEG_MIN(uv * LEVELS_A_UV + 0.5f, 65535.0f); }

static float median_uv(const eeg_level *levels, int count) {
    float uv[MOST_VALUES];
    for (int i = 0; i < count; i++) uv[i] = (float)levels[i] / LEVELS_A_UV;
    return count ? eeg_median(uv, count) : UNKNOWN;
}

/* Only once a logit has been learnt. */
static float usual_logit(const eeg_background *background) {
    float logits[EEG_MEMORY_SEGMENTS];
    memcpy(logits, background->logits, sizeof logits);
    return eeg_median(logits, background->logit_count);
}

/* With little EEG, the estimate is moved only part of the way from its cold value. */
static float trust(int segments) { return EEG_MIN(1.0f, (float)(segments * EEG_SEGMENT_S) / EEG_TRUSTED_S); }

static void estimate(eeg_background *background) {
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        int count = background->level_counts[pair];
        float level_uv = background->level_uv[pair] = median_uv(background->levels[pair], count);
        level_uv = EEG_MIN(EEG_MAX(level_uv, EEG_LOWEST_UV), EEG_HIGHEST_UV);
        background->gains[pair] = expf(EEG_EXPONENT * trust(count) * logf(EEG_COLD_UV / level_uv));
    }
    if (background->logit_count) {
        float excess = usual_logit(background) - EEG_FLOOR_LOGIT;
        excess = EEG_MIN(EEG_MAX(excess, 0.0f), LARGEST_EXCESS);
        background->logit_offset = EEG_LOGIT_SHARE * excess * trust(background->logit_count);
    }
    background->settled = (float)(background->logit_count * EEG_SEGMENT_S) >= EEG_SETTLING_S;
}

void eeg_background_init(eeg_background *background) {
    background->postictal_s = -1;
    estimate(background);
}

void eeg_background_push(eeg_background *background, const float pair_uv[EEG_PAIRS]) {
    for (int pair = 0; pair < EEG_PAIRS; pair++) eeg_add(&background->second[pair], pair_uv[pair]);
    background->samples++;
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
        if (segment->level_uv[pair] >= 0 && background->level_uv[pair] > 0) {
            ratios[count++] = segment->level_uv[pair] / background->level_uv[pair];
        }
    }
    if (!count) return 0;
    ratio = eeg_median(ratios, count);
    return (ratio < EEG_ATTENUATED_RATIO && since_s <= EEG_ATTENUATED_HOLD_S) ||
           (ratio > EEG_RAISED_RATIO && since_s <= EEG_RAISED_HOLD_S);
}

static int is_ordinary(eeg_background *background, const eeg_segment *segment, const eeg_segment *following) {
    if (segment->ictal) {
        /* Seizure-like EEG that goes on is learnt in the end, or a loud background would alarm all night. */
        float hold_s = background->logit_count ? EEG_ICTAL_HOLD_S : EEG_COLD_HOLD_S;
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

static void learn(eeg_background *background, const eeg_segment *segment) {
    int learnt = 0;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        float level_uv = segment->level_uv[pair];
        if (level_uv < 0 || level_uv < EEG_SILENT_UV || level_uv > EEG_LOOSE_UV) continue;
        EEG_AGE(background->levels[pair]);
        background->levels[pair][0] = to_level(level_uv);
        if (background->level_counts[pair] < EEG_MEMORY_SEGMENTS) background->level_counts[pair]++;
        learnt = 1;
    }
    if (!learnt) return;
    EEG_AGE(background->logits);
    background->logits[0] = segment->logit;
    if (background->logit_count < EEG_MEMORY_SEGMENTS) background->logit_count++;
}

static void end_segment(eeg_background *background) {
    eeg_segment segment, *earlier = &background->undecided;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        int good_s = background->good_s[pair];
        segment.level_uv[pair] = good_s >= FEWEST_GOOD_S ? median_uv(background->seconds[pair], good_s) : UNKNOWN;
        background->good_s[pair] = 0;
    }
    segment.logit = background->logit;
    segment.scored = background->scored != 0;
    segment.ictal = segment.scored && may_be_ictal(background, segment.logit);
    background->scored = 0;
    /* A segment waits for the next, which shows whether a seizure was beginning in it. */
    if (earlier->scored && is_ordinary(background, earlier, &segment)) learn(background, earlier);
    *earlier = segment;
}

/* `second` counts from 1. `ordinary` are the pairs that had no fault in it, and were under no suspicion. */
void eeg_background_end_second(eeg_background *background, uint32_t second, eeg_mask ordinary) {
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        if (EEG_HAS(ordinary, pair) && background->samples) {
            float rms_uv = eeg_deviation(background->second[pair], background->samples);
            background->seconds[pair][background->good_s[pair]++] = to_level(rms_uv);
        }
    }
    memset(background->second, 0, sizeof background->second);
    background->samples = 0;
    if (second % EEG_SEGMENT_S) return;
    end_segment(background);
    if (!background->settled || second % EEG_UPDATE_S == 0) estimate(background);
}
