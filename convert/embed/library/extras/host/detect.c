/* The detector on a computer. It reads interleaved little-endian float32 uV on stdin, and prints JSON lines. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "eeg_detector.h"

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

static const char USAGE[] = "Usage: detect [--scores] [--rails LOWEST_UV HIGHEST_UV] < SAMPLES\n"
                            "SAMPLES are little-endian float32 uV, with NaN for a missing value.\n"
                            "--scores also prints each hop's score, as the event `score`.\n";

static void print_string(const char *text) {
    putchar('"');
    for (; *text; text++) {
        int is_plain = (unsigned char)*text >= ' ' && *text != '"' && *text != '\\';
        printf(is_plain ? "%c" : "\\u%04x", *text);
    }
    putchar('"');
}

static void print_event(void *context, const eeg_event *event) {
    (void)context;
    printf("{\"event\": \"%s\", \"state\": \"%s\", \"priority\": \"%s\", \"t\": %.1f, \"onset\": %.1f",
           eeg_event_name(event->kind), event->started ? "start" : "end", eeg_priority_name(event->priority),
           event->t_ds / 10.0, event->onset_ds / 10.0);
    if (event->electrode) {
        printf(", \"electrode\": ");
        print_string(event->electrode);
    }
    if (event->fault) printf(", \"fault\": \"%s\"", eeg_fault_name(event->fault));
    puts(event->unresolved ? ", \"unresolved\": true}" : "}");
    fflush(stdout);
}

static void print_score(const eeg_detector *detector) {
    double score = (double)eeg_detector_score(detector), t = eeg_detector_time_ds(detector) / 10.0;
    printf("{\"event\": \"score\", \"t\": %.1f, \"score\": ", t);
    printf(score < 0 ? "null}\n" : "%.7g}\n", score);
}

static float from_little_endian(const unsigned char bytes[4]) {
    uint32_t bits = bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16 | (uint32_t)bytes[3] << 24;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static int read_number(const char *text, float *number) {
    char *end;
    *number = strtof(text, &end);
    return end != text && !*end;
}

int main(int count, char **arguments) {
    static eeg_detector detector;
    unsigned char bytes[EEG_ELECTRODES][4];
    size_t got;
    int scores = 0;

    eeg_detector_init(&detector, print_event, NULL);
    for (int i = 1; i < count; i++) {
        float low, high;
        if (!strcmp(arguments[i], "--scores")) {
            scores = 1;
        } else if (!strcmp(arguments[i], "--rails") && i + 2 < count && read_number(arguments[i + 1], &low) &&
                   read_number(arguments[i + 2], &high) && low < high) {
            eeg_detector_set_rails(&detector, low, high);
            i += 2;
        } else {
            int asked = !strcmp(arguments[i], "--help");
            fprintf(asked ? stdout : stderr, "%sEach sample holds %s, at %g Hz.\n", USAGE, EEG_LABELS,
                    (double)EEG_RATE_HZ);
            return asked ? 0 : 2;
        }
    }
#ifdef _WIN32
    _setmode(_fileno(stdin), _O_BINARY);
#endif
    while ((got = fread(bytes, 1, sizeof bytes, stdin)) == sizeof bytes) {
        float uv[EEG_ELECTRODES];
        for (int channel = 0; channel < EEG_ELECTRODES; channel++) uv[channel] = from_little_endian(bytes[channel]);
        if (eeg_detector_push(&detector, uv) && scores) print_score(&detector);
    }
    eeg_detector_finish(&detector);
    if (ferror(stdin) || fflush(stdout) || ferror(stdout)) {
        perror("detect");
        return 1;
    }
    if (got) {
        fprintf(stderr, "The input ends within a sample. Give %d float32 values for each: %s.\n", EEG_ELECTRODES,
                EEG_LABELS);
        return 2;
    }
    if (eeg_detector_time_ds(&detector) < EEG_WINDOW_FRAMES) {
        fprintf(stderr, "Nothing was scored: the input is shorter than a window of %g s.\n", EEG_WINDOW_FRAMES / 10.0);
    }
    return 0;
}
