// A stand-in for the parts of the Arduino core that the example uses. The converter's bytes come from stdin.
#include <stdint.h>
#include <stdio.h>

enum { LOW, HIGH, OUTPUT, INPUT_PULLUP, FALLING, MSBFIRST, SPI_MODE1 };

static uint32_t now_ms = UINT32_MAX - 5000;
static int pins[32];
static void (*on_interrupt)();

static uint32_t millis() { return now_ms; }
static void pinMode(uint8_t pin, int mode) { pins[pin] = mode == INPUT_PULLUP; }
static void digitalWrite(uint8_t pin, int level) { pins[pin] = level; }
static int digitalRead(uint8_t pin) { return pins[pin]; }
static int digitalPinToInterrupt(uint8_t pin) { return pin; }
static void attachInterrupt(int, void (*handler)(), int) { on_interrupt = handler; }

struct SPISettings {
    SPISettings(uint32_t, int, int) {}
};

static struct {
    void begin() {}
    void beginTransaction(SPISettings) {}
    uint8_t transfer(uint8_t) { return (uint8_t)getchar(); }
} SPI;

static struct {
    void begin(long) {}
    void write(uint8_t value) { putchar(value); }
} Serial;
