/* eeg-edge frames, version 1: the encoder for home-made boards. MIT licence.
 *
 * C99 or C++, on any byte order. It allocates nothing and keeps no frame buffer: bytes go straight to your
 * write function. docs/reference/home-made-boards.md specifies the format.
 *
 * ELECTRICAL SAFETY. A board on a person must run on battery power alone, and reach the host by radio or
 * through a medical-grade isolator. Never connect it to a charger or a mains-powered computer while it is worn.
 * eeg-edge is a research tool, not a medical device.
 */
#ifndef EEG_EDGE_FRAMES_H
#define EEG_EDGE_FRAMES_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define EEG_EDGE_VERSION 1
#define EEG_EDGE_MAX_PAYLOAD 1024
#define EEG_EDGE_MAX_CHANNELS 64

typedef void (*eeg_edge_write_fn)(void *context, uint8_t byte);

typedef struct {
    /* Set these, and zero the rest. */
    eeg_edge_write_fn write;
    void *context;         /* handed to write */
    const char *labels;    /* one for each channel, as in "Fp1,C3" or "Fp1-C3,C3-O1"; or NULL */
    uint8_t channels;      /* 1 to 64 */
    uint8_t value_bytes;   /* 2, 3 or 4; values are signed */
    float rate_hz;
    float uv_per_count;    /* at the electrodes; negative if the board inverts */
    int32_t lowest_count;  /* the ADC's rails; both 0 if unknown */
    int32_t highest_count;

    uint32_t next_sample;
    uint32_t until_description;
    uint32_t crc;
} eeg_edge_stream;

/* A condition that the board's own detector has open. The manual lists the kinds. */
typedef struct {
    uint8_t kind;
    uint8_t priority;  /* 1 low, 2 medium, 3 high */
    uint32_t onset_ds; /* in tenths of a second, on the detector's clock */
} eeg_edge_event;

typedef char eeg_edge_needs_32_bit_float[sizeof(float) == 4 ? 1 : -1];

static inline void eeg_edge_put_(eeg_edge_stream *stream, uint32_t value, uint8_t bytes) {
    for (; bytes > 0; bytes--, value >>= 8) {
        uint8_t bit;
        stream->write(stream->context, (uint8_t)value);
        stream->crc ^= value & 0xFF;
        for (bit = 0; bit < 8; bit++) {
            stream->crc = (stream->crc >> 1) ^ ((stream->crc & 1) ? UINT32_C(0xEDB88320) : 0);
        }
    }
}

static inline void eeg_edge_put_float_(eeg_edge_stream *stream, float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    eeg_edge_put_(stream, bits, 4);
}

static inline void eeg_edge_begin_(eeg_edge_stream *stream, uint8_t type, size_t payload_bytes) {
    stream->crc = UINT32_C(0xFFFFFFFF);
    eeg_edge_put_(stream, 0x6BEE, 2);
    eeg_edge_put_(stream, EEG_EDGE_VERSION, 1);
    eeg_edge_put_(stream, type, 1);
    eeg_edge_put_(stream, (uint32_t)payload_bytes, 2);
}

static inline void eeg_edge_end_(eeg_edge_stream *stream) { eeg_edge_put_(stream, ~stream->crc, 4); }

/* Describe the stream. eeg_edge_send does so once a second; call this to do it sooner, as when a host connects.
 * Returns 0 and sends nothing if the settings are out of range. */
static inline int eeg_edge_describe(eeg_edge_stream *stream) {
    size_t i, label_bytes = stream->labels ? strlen(stream->labels) : 0;
    if (stream->channels < 1 || stream->channels > EEG_EDGE_MAX_CHANNELS || stream->value_bytes < 2 ||
        stream->value_bytes > 4 || !(stream->rate_hz >= 1 && stream->rate_hz <= 100000.0f) ||
        label_bytes > EEG_EDGE_MAX_PAYLOAD - 18) {
        return 0;
    }
    eeg_edge_begin_(stream, 1, 18 + label_bytes);
    eeg_edge_put_(stream, stream->channels, 1);
    eeg_edge_put_(stream, stream->value_bytes, 1);
    eeg_edge_put_float_(stream, stream->rate_hz);
    eeg_edge_put_float_(stream, stream->uv_per_count);
    eeg_edge_put_(stream, (uint32_t)stream->lowest_count, 4);
    eeg_edge_put_(stream, (uint32_t)stream->highest_count, 4);
    for (i = 0; i < label_bytes; i++) eeg_edge_put_(stream, (uint8_t)stream->labels[i], 1);
    eeg_edge_end_(stream);
    stream->until_description = (uint32_t)stream->rate_hz;
    return 1;
}

/* Say that samples were taken, or were due, but will not be sent. The host counts them as lost. */
static inline void eeg_edge_skip(eeg_edge_stream *stream, uint32_t samples) {
    stream->next_sample += samples;
    stream->until_description -= samples < stream->until_description ? samples : stream->until_description;
}

/* Send samples * channels counts, all channels of the first sample first. A count too large for value_bytes
 * saturates. Returns 0 and sends nothing if the settings are out of range. */
static inline int eeg_edge_send(eeg_edge_stream *stream, const int32_t *counts, size_t samples) {
    while (samples > 0) {
        size_t i, fitting;
        int32_t largest;
        if (stream->until_description == 0 && !eeg_edge_describe(stream)) return 0;
        largest = (int32_t)(UINT32_C(0x7FFFFFFF) >> (8 * (4 - stream->value_bytes)));
        fitting = (EEG_EDGE_MAX_PAYLOAD - 6) / ((size_t)stream->channels * stream->value_bytes);
        if (fitting > samples) fitting = samples;
        eeg_edge_begin_(stream, 2, 6 + fitting * stream->channels * stream->value_bytes);
        eeg_edge_put_(stream, stream->channels, 1);
        eeg_edge_put_(stream, stream->value_bytes, 1);
        eeg_edge_put_(stream, stream->next_sample, 4);
        for (i = 0; i < fitting * stream->channels; i++, counts++) {
            int32_t count = *counts > largest ? largest : *counts < -largest - 1 ? -largest - 1 : *counts;
            eeg_edge_put_(stream, (uint32_t)count, stream->value_bytes);
        }
        eeg_edge_end_(stream);
        eeg_edge_skip(stream, (uint32_t)fitting);
        samples -= fitting;
    }
    return 1;
}

/* Send an accelerometer reading in thousandths of g. It holds for the samples that follow. */
static inline void eeg_edge_send_acceleration(eeg_edge_stream *stream, int16_t x, int16_t y, int16_t z) {
    eeg_edge_begin_(stream, 3, 6);
    eeg_edge_put_(stream, (uint16_t)x, 2);
    eeg_edge_put_(stream, (uint16_t)y, 2);
    eeg_edge_put_(stream, (uint16_t)z, 2);
    eeg_edge_end_(stream);
}

/* Send all the conditions that are open, even none, at each change and once a second.
 * Returns 0 and sends nothing if they do not fit a frame. */
static inline int eeg_edge_send_events(eeg_edge_stream *stream, uint32_t now_ds, const eeg_edge_event *events,
                                       size_t count) {
    if (count > (EEG_EDGE_MAX_PAYLOAD - 4) / 6) return 0;
    eeg_edge_begin_(stream, 4, 4 + 6 * count);
    eeg_edge_put_(stream, now_ds, 4);
    for (; count > 0; count--, events++) {
        eeg_edge_put_(stream, events->kind, 1);
        eeg_edge_put_(stream, events->priority, 1);
        eeg_edge_put_(stream, events->onset_ds, 4);
    }
    eeg_edge_end_(stream);
    return 1;
}

/* Send the battery's charge, 0 to 100, every few seconds. */
static inline void eeg_edge_send_battery(eeg_edge_stream *stream, uint8_t percent) {
    eeg_edge_begin_(stream, 5, 1);
    eeg_edge_put_(stream, percent > 100 ? 100 : percent, 1);
    eeg_edge_end_(stream);
}

#endif
