/* Tells a host what the detector has raised, in eeg-edge frames. `edge-run --device frames` reports it. */
#ifndef EEG_DETECTOR_FRAMES_H
#define EEG_DETECTOR_FRAMES_H

#include "eeg_detector.h"
#include "eeg_edge_frames.h"

/* Send every condition that is open. Call it at each event, and once a second in case a frame is lost. */
static inline void eeg_detector_send_events(const eeg_detector *detector, eeg_edge_stream *stream) {
    eeg_edge_event events[EEG_EVENT_KINDS];
    size_t count = 0;
    for (int kind = EEG_SEIZURE; kind < EEG_EVENT_KINDS; kind++) {
        const eeg_condition *condition = &detector->conditions.open[kind];
        if (!condition->priority) continue;
        events[count].kind = (uint8_t)kind;
        events[count].priority = condition->priority;
        events[count++].onset_ds = condition->onset_ds;
    }
    eeg_edge_send_events(stream, eeg_detector_time_ds(detector), events, count);
}

#endif
