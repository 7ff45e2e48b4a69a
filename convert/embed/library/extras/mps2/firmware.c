/* A wearable on QEMU's Cortex-M4: it raises the alert itself, and sends samples and events over its UART.
 *
 *   qemu-system-arm -M mps2-an386 -display none -monitor none -nic none -semihosting -serial pty -kernel firmware.elf
 *   edge-run --device frames --port /dev/pts/N
 *
 * It plays eeg.f32 once, at SPEED times real time, after START_S seconds for the host to open the port.
 */
#include "board.h"
#include "eeg_detector_frames.h"

#ifndef SPEED
#define SPEED 1
#endif
#ifndef START_S
#define START_S 5
#endif
#define BATCH 10
#define BATCH_TICKS ((uint32_t)((float)BOARD_CLOCK_HZ * BATCH / EEG_RATE_HZ / SPEED))
#define UV_PER_COUNT 0.0223517f /* an ADS1299 at gain 24 */
#define HIGHEST_COUNT 8388607
#define BATTERY_PERCENT 80 /* The emulated board has none to measure. */

static eeg_detector detector;
static eeg_edge_stream stream = {
    .write = board_uart_put,
    .labels = EEG_LABELS,
    .channels = EEG_ELECTRODES,
    .value_bytes = 3,
    .rate_hz = EEG_RATE_HZ,
    .uv_per_count = UV_PER_COUNT,
    .lowest_count = -HIGHEST_COUNT - 1,
    .highest_count = HIGHEST_COUNT,
};

static void on_event(void *context, const eeg_event *event) {
    (void)context;
    (void)event;
    eeg_detector_send_events(&detector, &stream);
}

/* What the converter would read. A missing value reads as a lead that is off. */
static int32_t to_count(float uv) {
    float count = uv / UV_PER_COUNT;
    if (count < -HIGHEST_COUNT) return -HIGHEST_COUNT - 1;
    return count < HIGHEST_COUNT ? (int32_t)(count + (count < 0 ? -0.5f : 0.5f)) : HIGHEST_COUNT;
}

static void wait_until(uint32_t ticks) {
    while ((int32_t)(board_ticks() - ticks) < 0) board_sleep();
}

int main(void) {
    float uv[BATCH][EEG_ELECTRODES];
    int32_t counts[BATCH * EEG_ELECTRODES];
    uint32_t due = START_S * BOARD_CLOCK_HZ, reported_ds = 0;

    eeg_detector_init(&detector, on_event, NULL);
    eeg_detector_set_rails(&detector, -HIGHEST_COUNT * UV_PER_COUNT, HIGHEST_COUNT * UV_PER_COUNT);
    while (board_read(uv, sizeof uv)) {
        wait_until(due += BATCH_TICKS);
        for (int sample = 0, i = 0; sample < BATCH; sample++) {
            for (int channel = 0; channel < EEG_ELECTRODES; channel++, i++) {
                counts[i] = to_count(uv[sample][channel]);
                uv[sample][channel] = (float)counts[i] * UV_PER_COUNT;
            }
        }
        eeg_edge_send(&stream, counts, BATCH);
        for (int sample = 0; sample < BATCH; sample++) eeg_detector_push(&detector, uv[sample]);
        if (eeg_detector_time_ds(&detector) - reported_ds >= 10) {
            reported_ds = eeg_detector_time_ds(&detector);
            eeg_detector_send_events(&detector, &stream);
            eeg_edge_send_battery(&stream, BATTERY_PERCENT);
        }
    }
    wait_until(board_ticks() + 2 * BOARD_CLOCK_HZ); /* QEMU's exit would discard what the host has not read. */
    return 0;
}
