/* The window: the latest signal that has not been cut out. So a gap costs its own length, and is never scored. */
#include "eeg_internal.h"

#if EEG_SPECTROGRAM

/* The frame that is being filled overwrites the oldest, which no later spectrum takes. */
void eeg_window_push(eeg_window *window, int sample, const float pair_uv[EEG_PAIRS]) {
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        window->counts[window->next + sample][pair] = eeg_to_int16(pair_uv[pair] * (1 / EEG_STORED_UV));
    }
}

#else

/* A search of the counts' floors. It does the scaling, the compression and the rounding, all as the host does. */
int8_t eeg_quantize(float uv) {
    int count = 0;
    for (int half = 128; half; half >>= 1) {
        if (uv >= eeg_count_floors_uv[count + half]) count += half;
    }
    return (int8_t)(count - 128);
}

/* Take one sample of the frame that is being filled. */
void eeg_window_push(eeg_window *window, int sample, const float pair_uv[EEG_PAIRS]) {
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        int onward = eeg_onward(pair, EEG_FIRST(EEG_PAIRS));
        window->apart[sample][pair] = eeg_quantize(pair_uv[pair]);
        if (onward >= 0) window->joined[sample][pair] = eeg_quantize(pair_uv[pair] + pair_uv[onward]);
    }
}

#endif

/* Returns whether the frame's place was marked as kept before. */
static int mark(eeg_window *window, uint32_t frame, int kept) {
    uint8_t *byte = &window->kept[frame % EEG_SPAN_FRAMES / 8];
    int bit = (int)(frame % EEG_SPAN_FRAMES % 8), was_kept = *byte >> bit & 1;
    *byte = (uint8_t)(*byte ^ (was_kept ^ kept) << bit);
    window->kept_frames += kept - was_kept;
    return was_kept;
}

void eeg_window_end_frame(eeg_window *window, uint32_t frame, int kept) {
    mark(window, frame, kept);
    if (!kept) return;
#if !EEG_SPECTROGRAM
    memcpy(&window->counts[window->next], window->apart, sizeof window->apart);
#endif
    window->next = (window->next + EEG_FRAME_SAMPLES) % EEG_STORED_SAMPLES;
    if (window->frames < EEG_STORED_FRAMES) window->frames++;
}

/* Take back the latest second. The next score waits for a good second, which replaces what this one overwrote. */
void eeg_window_cut_second(eeg_window *window, uint32_t last_frame) {
    for (uint32_t age = 0; age < EEG_FRAMES_A_SECOND; age++) {
        if (mark(window, last_frame - age, 0)) {
            window->next = (window->next + EEG_STORED_SAMPLES - EEG_FRAME_SAMPLES) % EEG_STORED_SAMPLES;
            if (window->frames) window->frames--;
        }
    }
}

int eeg_window_is_whole(const eeg_window *window) {
    return window->frames == EEG_STORED_FRAMES && window->kept_frames >= EEG_WINDOW_FRAMES;
}

/* Whether so much was cut out that the older signal is too stale to score. */
int eeg_window_is_refilling(const eeg_window *window, uint32_t frames) {
    return (int)EEG_MIN(frames, EEG_SPAN_FRAMES) - window->kept_frames > EEG_MOST_CUT_FRAMES;
}
