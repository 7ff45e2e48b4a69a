/* The eeg-edge seizure detector, for the one model, montage and rate in eeg_config.h. MIT licence.
 *
 * C99 with no heap. All state is in one eeg_detector, and nothing here reads a clock or does I/O.
 *
 * eeg-edge is a research tool. It is not a medical device, and it is no protection against SUDEP.
 */
#ifndef EEG_DETECTOR_H
#define EEG_DETECTOR_H

#include "eeg_events.h"
#include "eeg_state.h"

#ifdef __cplusplus
extern "C" {
#endif

#define EEG_NO_SCORE (-1.0f)

/* Start, or start again. `on_event` is called from within push, skip and finish, and may be NULL. */
void eeg_detector_init(eeg_detector *detector, eeg_event_fn on_event, void *context);

/* Give the converter's range, after init, so that a channel which spends half a second at its ends is left out. */
void eeg_detector_set_rails(eeg_detector *detector, float lowest_uv, float highest_uv);

/* Take one sample of each electrode, in the order of EEG_LABELS. NaN marks a value that is missing.
 * Returns 1 if that completed a hop, so that there is a new score.
 *
 * A few calls take far longer than a sample's period. Sample into a queue, and call this from the main loop. */
int eeg_detector_push(eeg_detector *detector, const float uv[EEG_ELECTRODES]);

/* Say that samples were due and did not come. Samples are the detector's only clock: if the converter stops and
 * this is not called, nothing can raise signal_lost. */
void eeg_detector_skip(eeg_detector *detector, uint32_t samples);

/* End every open condition as unresolved. Call init before any further sample. */
void eeg_detector_finish(eeg_detector *detector);

/* The latest hop's seizure score, 0 to 1, or EEG_NO_SCORE. */
float eeg_detector_score(const eeg_detector *detector);

/* Whether a seizure could be raised now. 0 until the first window is scored, and during signal_lost. */
int eeg_detector_is_watching(const eeg_detector *detector);

/* The priority of a condition that is open, or else EEG_NONE. */
eeg_priority eeg_detector_priority(const eeg_detector *detector, eeg_event_kind kind);

/* Tenths of a second of signal since init, gaps included. */
uint32_t eeg_detector_time_ds(const eeg_detector *detector);

#ifdef __cplusplus
}
#endif
#endif
