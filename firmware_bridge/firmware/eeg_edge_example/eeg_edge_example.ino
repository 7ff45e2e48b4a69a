// Four analog EEG amplifiers on A0 to A3, sent as eeg-edge frames. Read them with
//   edge-run --port /dev/ttyUSB0 --device frames
//
// ELECTRICAL SAFETY. Electrodes are a low-resistance path into the body, and a fault in a charger or a
// computer can kill.
//   - While it is worn, run the board on battery power alone, and never charge it.
//   - Reach the host by radio, or through a medical-grade isolator for both data and power. A plain USB
//     cable is for the bench, with nobody attached.
//   - Put a current-limiting resistor in every lead, and secure the leads in bed.
// This is a research tool. It is not a medical device, and no protection against SUDEP.

#include "eeg_edge_frames.h"

const uint8_t CHANNELS = 4;
const uint8_t PINS[CHANNELS] = {A0, A1, A2, A3};
const char LABELS[] = "Fp1-C3,C3-O1,Fp2-C4,C4-O2";  // what each amplifier measures between
const uint32_t RATE_HZ = 250;
const uint32_t PERIOD_US = 1000000UL / RATE_HZ;

// Set these three for your hardware. Each amplifier needs an anti-aliasing filter below half the rate.
const int32_t ADC_LEVELS = 1024;
const float ADC_SPAN_UV = 5000000.0f;
const float AMPLIFIER_GAIN = 2500.0f;

eeg_edge_stream eeg;
uint32_t due_us;

void write_byte(void *, uint8_t value) { Serial.write(value); }

void setup() {
  Serial.begin(115200);
  eeg.write = write_byte;
  eeg.labels = LABELS;
  eeg.channels = CHANNELS;
  eeg.value_bytes = 2;
  eeg.rate_hz = RATE_HZ;
  eeg.uv_per_count = ADC_SPAN_UV / ADC_LEVELS / AMPLIFIER_GAIN;
  eeg.lowest_count = -ADC_LEVELS / 2;
  eeg.highest_count = ADC_LEVELS / 2 - 1;
  due_us = micros();
}

void loop() {
  int32_t late_us = (int32_t)(micros() - due_us);  // still right when micros() wraps
  if (late_us < 0) return;

  // Report any samples that were missed, so that the host sees a gap and not a faster signal.
  uint32_t missed = (uint32_t)late_us / PERIOD_US;
  eeg_edge_skip(&eeg, missed);
  due_us += (missed + 1) * PERIOD_US;

  int32_t counts[CHANNELS];
  for (uint8_t channel = 0; channel < CHANNELS; channel++) {
    counts[channel] = analogRead(PINS[channel]) - ADC_LEVELS / 2;
  }
  eeg_edge_send(&eeg, counts, 1);
}
