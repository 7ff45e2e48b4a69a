/* Counts the detector's instructions and stack over eeg.f32, and prints them as JSON on the UART.
 *
 * Run it with QEMU's -icount shift=0, under which one instruction takes a nanosecond of the board's time.
 */
#include "board.h"
#include "eeg_internal.h"

#define INSTRUCTIONS_A_TICK (1000000000u / BOARD_CLOCK_HZ)
#define WATCHED_STACK_WORDS 4096
#define UNTOUCHED 0xA5A5A5A5u

static eeg_detector detector;
static float uv[EEG_ELECTRODES];
static uint32_t alerts;

static void print(const char *text) {
    while (*text) board_uart_put(NULL, (uint8_t)*text++);
}

static void print_number(uint32_t number) {
    if (number >= 10) print_number(number / 10);
    board_uart_put(NULL, (uint8_t)('0' + number % 10));
}

static void print_after(const char *text, uint32_t number) {
    print(text);
    print_number(number);
}

static void on_event(void *context, const eeg_event *event) {
    (void)context;
    alerts += event->kind == EEG_SEIZURE && event->started;
}

/* The network alone on one whole window, with the same kernels and with its input ready. */
__attribute__((noinline)) static uint32_t window_ticks(void) {
    static eeg_lane lane;
    int8_t input[EEG_LANE_INPUTS] = {0}, features[EEG_FEATURES];
    eeg_pool pool;
    uint32_t began = board_ticks();
    eeg_pool_reset(&pool);
    for (int index = 0; index < EEG_LANES; index++) {
        eeg_lane_reset(&lane);
        for (int frame = 0; frame < EEG_INPUT_FRAMES; frame++) eeg_lane_push(&lane, input, features);
        eeg_pool_add(&pool, features);
    }
    eeg_head(&pool);
    return board_ticks() - began;
}

int main(void) {
    volatile uint32_t *top, *deepest;
    uint32_t second_ticks = 0, longest_ticks = 0, seconds = 0;

    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (deepest = top; deepest > top - WATCHED_STACK_WORDS;) *--deepest = UNTOUCHED;
    eeg_detector_init(&detector, on_event, NULL);
    print("{\"instructions\": [");
    while (board_read(uv, sizeof uv)) {
        uint32_t began = board_ticks(), ticks;
        eeg_detector_push(&detector, uv);
        second_ticks += ticks = board_ticks() - began;
        longest_ticks = EEG_MAX(longest_ticks, ticks);
        if (eeg_detector_time_ds(&detector) / 10 > seconds) {
            print_after(seconds++ ? ", " : "", second_ticks * INSTRUCTIONS_A_TICK);
            second_ticks = 0;
        }
    }
    while (*deepest == UNTOUCHED) deepest++;
    print_after("], \"longest_call\": ", longest_ticks * INSTRUCTIONS_A_TICK);
    print_after(", \"stack_bytes\": ", (uint32_t)(top - deepest) * sizeof *top);
    print_after(", \"alerts\": ", alerts);
    print_after(", \"whole_window\": ", window_ticks() * INSTRUCTIONS_A_TICK);
    print("}\n");
    return 0;
}
