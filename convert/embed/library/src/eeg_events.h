/* What the detector reports. The names and meanings are those of edge-run's events. */
#ifndef EEG_EVENTS_H
#define EEG_EVENTS_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* These numbers are sent in frames, so they never change. */
typedef enum {
    EEG_MONITORING = 0, /* the first window is scored; it has no end */
    EEG_SEIZURE = 1,
    EEG_PROLONGED_SEIZURE = 2,
    EEG_SIGNAL_LOST = 3,
    EEG_SIGNAL_INTERMITTENT = 4,
    EEG_SAMPLE_LOSS = 5,
    EEG_BAD_ELECTRODE = 6,
    EEG_IMPLAUSIBLE_AMPLITUDE = 7,
    EEG_SETTLING = 8,
    EEG_EVENT_KINDS
} eeg_event_kind;

/* High is an alarm, medium a warning, and low only informs. */
typedef enum { EEG_NONE = 0, EEG_LOW = 1, EEG_MEDIUM = 2, EEG_HIGH = 3 } eeg_priority;

/* What is wrong with one second of one channel. The last two may also be a suppressed EEG. */
typedef enum {
    EEG_GOOD,
    EEG_ERRATIC,
    EEG_MAINS,
    EEG_FLAT,
    EEG_RAILED,
    EEG_MISSING,
    EEG_LOOPED,
    EEG_ALIKE,
    EEG_FLOATING,
    EEG_QUIET,
    EEG_HUM_ONLY,
    EEG_FAULT_KINDS
} eeg_fault;

/* A condition that grows worse starts again with a higher priority, and still ends once. */
typedef struct {
    eeg_event_kind kind;
    int started;           /* 1 for a start, 0 for an end */
    int unresolved;        /* of an end: the condition was not seen to be over */
    eeg_priority priority; /* low for an end */
    uint32_t t_ds;         /* the decision, in tenths of a second of signal */
    uint32_t onset_ds;     /* the estimated beginning */
    eeg_fault fault;       /* the commonest cause of a loss, or an electrode's fault; else EEG_GOOD */
    const char *electrode; /* of bad_electrode; else NULL */
} eeg_event;

typedef void (*eeg_event_fn)(void *context, const eeg_event *event);

const char *eeg_event_name(eeg_event_kind kind);
const char *eeg_priority_name(eeg_priority priority);
const char *eeg_fault_name(eeg_fault fault);

#ifdef __cplusplus
}
#endif
#endif
