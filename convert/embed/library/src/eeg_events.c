/* The open conditions, so that each start has exactly one end, and the names of things. */
#include "eeg_internal.h"

const char *eeg_event_name(eeg_event_kind kind) {
    static const char *const names[EEG_EVENT_KINDS] = {
        "monitoring",  "seizure",       "prolonged_seizure",     "signal_lost", "signal_intermittent",
        "sample_loss", "bad_electrode", "implausible_amplitude", "settling",
    };
    return names[kind];
}

const char *eeg_priority_name(eeg_priority priority) {
    static const char *const names[] = {"none", "low", "medium", "high"};
    return names[priority];
}

const char *eeg_fault_name(eeg_fault fault) {
    static const char *const names[EEG_FAULT_KINDS] = {
        "good", "erratic", "mains", "flat", "railed", "missing", "looped", "alike", "floating", "quiet", "hum_only",
    };
    return names[fault];
}

/* The condition is brought up to date first, so that the listener may ask the detector what is open. */
static void report(const eeg_conditions *all, const eeg_condition *condition, eeg_event event) {
    event.started = condition->priority != EEG_NONE;
    event.priority = event.started ? (eeg_priority)condition->priority : EEG_LOW;
    event.t_ds = all->now_ds;
    event.onset_ds = condition->onset_ds;
    event.fault = (eeg_fault)condition->fault;
    if (all->on_event) all->on_event(all->context, &event);
}

/* Returns whether that opened the condition, or raised its priority. */
static int raise_to(eeg_condition *condition, eeg_priority priority, uint32_t onset_ds, eeg_fault fault) {
    if (condition->priority >= priority) return 0;
    if (!condition->priority) condition->onset_ds = onset_ds;
    condition->priority = (uint8_t)priority;
    condition->fault = (uint8_t)fault;
    return 1;
}

void eeg_start(eeg_conditions *all, eeg_event_kind kind, eeg_priority priority, uint32_t onset_ds, eeg_fault fault) {
    if (raise_to(&all->open[kind], priority, onset_ds, fault)) report(all, &all->open[kind], (eeg_event){.kind = kind});
}

void eeg_end(eeg_conditions *all, eeg_event_kind kind, int unresolved) {
    if (!eeg_is_open(all, kind)) return;
    all->open[kind].priority = EEG_NONE;
    report(all, &all->open[kind], (eeg_event){.kind = kind, .unresolved = unresolved});
}

/* Each electrode has its own events. The kind as a whole is open while any of them is. */
static void report_electrode(eeg_conditions *all, int row, int unresolved) {
    eeg_event event = {.kind = EEG_BAD_ELECTRODE, .unresolved = unresolved, .electrode = eeg_row_names[row]};
    all->open[EEG_BAD_ELECTRODE].priority = EEG_NONE;
    for (int each = 0; each < EEG_ROWS; each++) {
        if (all->electrodes[each].priority) all->open[EEG_BAD_ELECTRODE] = all->electrodes[each];
    }
    report(all, &all->electrodes[row], event);
}

void eeg_start_electrode(eeg_conditions *all, int row, uint32_t onset_ds, eeg_fault fault) {
    if (raise_to(&all->electrodes[row], EEG_MEDIUM, onset_ds, fault)) report_electrode(all, row, 0);
}

void eeg_end_electrode(eeg_conditions *all, int row, int unresolved) {
    if (!all->electrodes[row].priority) return;
    all->electrodes[row].priority = EEG_NONE;
    report_electrode(all, row, unresolved);
}
