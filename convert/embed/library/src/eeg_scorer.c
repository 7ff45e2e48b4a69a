/* The scorer of a network that takes samples. It keeps the lanes in step with the window and the usable pairs. */
#include "eeg_internal.h"

#if !EEG_SPECTROGRAM

#define HOPS_A_LOOK EEG_MAX(1, 2 * EEG_FRAMES_A_SECOND / EEG_HOP_FRAMES)

void eeg_scorer_init(eeg_scorer *scorer) {
    for (int lane = 0; lane < EEG_LANES; lane++) scorer->built_for[lane] = EEG_FIRST(EEG_PAIRS);
    scorer->last_look = UINT32_MAX;
    scorer->cleaned_score = EEG_NO_SCORE;
}

void eeg_scorer_cut_second(eeg_scorer *scorer, uint32_t second) {
    (void)second;
    scorer->stale = EEG_FIRST(EEG_LANES);
}

/* A dead pair is left out of the maximum, or is zeros in a fixed montage. */
static int is_pooled(int lane, eeg_mask usable) { return EEG_ANY_PAIRS ? EEG_HAS(usable, lane) : usable != 0; }

static int is_zeroed(int pair, eeg_mask usable) { return !EEG_ANY_PAIRS && !EEG_HAS(usable, pair); }

static int takes_same_input(int lane, eeg_mask one, eeg_mask other) {
    return EEG_ANY_PAIRS ? eeg_onward(lane, one) == eeg_onward(lane, other) : one == other;
}

static void latest_input(const eeg_window *window, int lane, eeg_mask usable, int8_t *input) {
    for (int pair = lane; pair < lane + EEG_LANE_PAIRS; pair++) {
        int joined = eeg_onward(pair, usable) >= 0;
        for (int i = 0; i < EEG_FRAME_SAMPLES; i++) {
            int8_t count = joined ? window->joined[i][pair] : window->apart[i][pair];
            *input++ = is_zeroed(pair, usable) ? (int8_t)EEG_SILENT_COUNT : count;
        }
    }
}

/* Joined pairs are not stored, so they are summed from the pairs' counts, and may be a count off. */
static void stored_input(const eeg_window *window, int frame, int lane, eeg_mask usable, int8_t *input) {
    for (int pair = lane; pair < lane + EEG_LANE_PAIRS; pair++) {
        int onward = eeg_onward(pair, usable);
        for (int i = 0; i < EEG_FRAME_SAMPLES; i++) {
            const int8_t *counts = eeg_window_at(window, frame * EEG_FRAME_SAMPLES + i);
            int8_t count = counts[pair];
            if (onward >= 0) count = eeg_quantize(eeg_count_uv(count) + eeg_count_uv(counts[onward]));
            *input++ = is_zeroed(pair, usable) ? (int8_t)EEG_SILENT_COUNT : count;
        }
    }
}

/* Take the window's newest frame, and score the `usable` pairs. With none, it returns EEG_NO_SCORE. */
EEG_NOINLINE static float plain_score(eeg_scorer *scorer, const eeg_window *window, eeg_mask usable) {
    int8_t input[EEG_LANE_INPUTS], features[EEG_FEATURES];
    eeg_pool pool;
    eeg_pool_reset(&pool);
    for (int index = 0; index < EEG_LANES; index++) {
        eeg_lane *lane = &scorer->memory.lanes[index];
        int wanted = is_pooled(index, usable), stale = EEG_HAS(scorer->stale, index);
        if (wanted && (stale || !takes_same_input(index, usable, scorer->built_for[index]))) {
            eeg_lane_reset(lane);
            for (int frame = 0; frame < EEG_WINDOW_FRAMES - 1; frame++) {
                stored_input(window, frame, index, usable, input);
                eeg_lane_push(lane, input, features);
            }
            scorer->built_for[index] = usable;
            scorer->stale &= ~EEG_BIT(index);
        } else if (stale) {
            continue;
        }
        /* A dead pair's lane runs too, so that it need not catch up when the pair returns. */
        latest_input(window, index, scorer->built_for[index], input);
        eeg_lane_push(lane, input, features);
        if (wanted) eeg_pool_add(&pool, features);
    }
    return usable ? eeg_pool_score(&pool) : EEG_NO_SCORE;
}

#if EEG_SECOND_LOOK

static void note_overwritten(eeg_scorer *scorer, size_t bytes) {
    scorer->stale |= EEG_FIRST(EEG_MIN((bytes + sizeof(eeg_lane) - 1) / sizeof(eeg_lane), EEG_LANES));
}

/* Add a pair, without its interference, to one slot of the lane's input. */
static void add_cleaned(eeg_scorer *scorer, const eeg_window *window, int pair, int slot, int is_first) {
    const int16_t *residual = scorer->memory.look.workspace.residual;
    eeg_clean_pair(&scorer->memory.look.interference, &scorer->memory.look.workspace, window, pair);
    for (int frame = 0; frame < EEG_WINDOW_FRAMES; frame++) {
        int8_t *counts = &scorer->memory.look.cleaned[frame][slot * EEG_FRAME_SAMPLES];
        for (int i = 0; i < EEG_FRAME_SAMPLES; i++) {
            counts[i] = eeg_quantize(EEG_RESIDUAL_UV * (float)*residual++ + (is_first ? 0 : eeg_count_uv(counts[i])));
        }
    }
}

EEG_NOINLINE static float cleaned_score(eeg_scorer *scorer, const eeg_window *window, eeg_mask usable) {
    int8_t features[EEG_FEATURES];
    eeg_pool pool;
    note_overwritten(scorer, sizeof scorer->memory.look);
    eeg_pool_reset(&pool);
    for (int lane = 0; lane < EEG_LANES; lane++) {
        if (!is_pooled(lane, usable)) continue;
        memset(scorer->memory.look.cleaned, EEG_SILENT_COUNT, sizeof scorer->memory.look.cleaned);
        for (int slot = 0; slot < EEG_LANE_PAIRS; slot++) {
            int pair = lane + slot, onward = eeg_onward(pair, usable);
            if (is_zeroed(pair, usable)) continue;
            add_cleaned(scorer, window, pair, slot, 1);
            if (onward >= 0) add_cleaned(scorer, window, onward, slot, 0);
        }
        eeg_lane_reset(&scorer->memory.look.lane);
        for (int frame = 0; frame < EEG_WINDOW_FRAMES; frame++) {
            eeg_lane_push(&scorer->memory.look.lane, scorer->memory.look.cleaned[frame], features);
        }
        eeg_pool_add(&pool, features);
    }
    return eeg_pool_score(&pool);
}

/* EEG_NO_SCORE if the window has no interference. */
static float look(eeg_scorer *scorer, const eeg_window *window, eeg_mask usable) {
    eeg_interference *found = &scorer->memory.look.interference;
    eeg_workspace *work = &scorer->memory.look.workspace;
    note_overwritten(scorer, sizeof *work + sizeof *found);
    return eeg_find_interference(found, work, window, usable) ? cleaned_score(scorer, window, usable) : EEG_NO_SCORE;
}

#else
#define look(scorer, window, usable) ((void)(window), (void)(usable), EEG_NO_SCORE)
#endif

/* Every 2 s, score a high window again without its steady interference. The result stands until the next look.
 * Use the cleaned score if it is lower. If it is higher, average the two, since cleaning can add artefact. */
static float look_again(eeg_scorer *scorer, const eeg_window *window, eeg_mask usable, uint32_t hop, float score) {
    if (hop / HOPS_A_LOOK != scorer->last_look) {
        int is_first_hop = (hop - 1) * EEG_HOP_FRAMES < EEG_WINDOW_FRAMES;
        int looks = score >= EEG_SECOND_LOOK_SCORE && !(is_first_hop && hop % HOPS_A_LOOK);
        scorer->last_look = hop / HOPS_A_LOOK;
        scorer->cleaned_score = looks ? look(scorer, window, usable) : EEG_NO_SCORE;
    }
    return scorer->cleaned_score < 0 ? score : EEG_MIN(scorer->cleaned_score, (score + scorer->cleaned_score) / 2);
}

float eeg_scorer_push(eeg_scorer *scorer, eeg_background *background, const eeg_window *window, uint32_t frames,
                      eeg_mask usable, int wants_score) {
    float score = plain_score(scorer, window, wants_score ? usable : 0);
    (void)background;
    return wants_score ? look_again(scorer, window, usable, frames / EEG_HOP_FRAMES, score) : EEG_NO_SCORE;
}

#endif
