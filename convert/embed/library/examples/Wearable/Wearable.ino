// A wearable that raises the seizure alert itself, with no radio and no host. It also sends its samples and
// events as eeg-edge frames, for a host that happens to listen:
//   edge-run --port /dev/ttyUSB0 --device frames --baud 460800
//
// ELECTRICAL SAFETY. Electrodes are a low-resistance path into the body, and a fault in a charger or a
// computer can kill.
//   - While it is worn, run the board on battery power alone, and never charge it.
//   - Reach the host by radio, or through a medical-grade isolator for both data and power. A plain USB
//     cable is for the bench, with nobody attached.
//   - Put a current-limiting resistor in every lead, and secure the leads in bed.
// This is a research tool. It is not a medical device, and no protection against SUDEP.
//
// It is written for an ADS1299 at gain 24, and has never run on real hardware. Set the chip up in
// start_converter(): until then no samples come, and the buzzer sounds for signal_lost.

#include <SPI.h>
#include <eeg_detector.h>
#include <eeg_detector_frames.h>

const uint8_t READY_PIN = 2, SELECT_PIN = 10, BUZZER_PIN = 5, BUTTON_PIN = 6, WATCHING_PIN = 7;
const float UV_PER_COUNT = 0.0223517f;
const int32_t HIGHEST_COUNT = 8388607;
const uint32_t QUEUE_SAMPLES = 256;  // a power of two that covers the detector's longest call
const uint32_t SILENT_MS = 500;

eeg_detector detector;
eeg_edge_stream stream;
volatile int32_t queue[QUEUE_SAMPLES][EEG_ELECTRODES];
volatile uint32_t queued;
uint32_t taken, last_sample_ms, reported_ds;
bool unacknowledged;

// Reset the converter, set its rate to EEG_RATE_HZ, its gain and its reference, and start continuous reading.
void start_converter() {}

// The interrupt only queues the sample, since the detector is sometimes busy for many sample periods.
void on_sample_ready() {
  digitalWrite(SELECT_PIN, LOW);
  for (int word = -1; word < EEG_ELECTRODES; word++) {  // A status word comes first.
    int32_t count = (int8_t)SPI.transfer(0);
    count = count * 256 + SPI.transfer(0);
    count = count * 256 + SPI.transfer(0);
    if (word >= 0) queue[queued % QUEUE_SAMPLES][word] = count;
  }
  digitalWrite(SELECT_PIN, HIGH);
  queued = queued + 1;
}

// An alarm sounds until the button is pressed, even if its cause has passed.
void on_event(void *, const eeg_event *event) {
  if (event->started && event->priority == EEG_HIGH) unacknowledged = true;
  eeg_detector_send_events(&detector, &stream);
}

void write_byte(void *, uint8_t value) { Serial.write(value); }

void lose(uint32_t samples) {
  eeg_edge_skip(&stream, samples);
  eeg_detector_skip(&detector, samples);
}

void take_sample() {
  int32_t counts[EEG_ELECTRODES];
  float uv[EEG_ELECTRODES];
  for (int channel = 0; channel < EEG_ELECTRODES; channel++) {
    counts[channel] = queue[taken % QUEUE_SAMPLES][channel];
    uv[channel] = (float)counts[channel] * UV_PER_COUNT;
  }
  if (queued - taken++ >= QUEUE_SAMPLES) {  // The interrupt has overwritten it.
    lose(1);
  } else {
    eeg_edge_send(&stream, counts, 1);
    eeg_detector_push(&detector, uv);
  }
}

bool has_warning() {
  for (int kind = 0; kind < EEG_EVENT_KINDS; kind++) {
    if (eeg_detector_priority(&detector, (eeg_event_kind)kind) >= EEG_MEDIUM) return true;
  }
  return false;
}

void setup() {
  Serial.begin(460800);
  stream.write = write_byte;
  stream.labels = EEG_LABELS;
  stream.channels = EEG_ELECTRODES;
  stream.value_bytes = 3;
  stream.rate_hz = EEG_RATE_HZ;
  stream.uv_per_count = UV_PER_COUNT;
  stream.lowest_count = -HIGHEST_COUNT - 1;
  stream.highest_count = HIGHEST_COUNT;
  eeg_detector_init(&detector, on_event, NULL);
  eeg_detector_set_rails(&detector, -HIGHEST_COUNT * UV_PER_COUNT, HIGHEST_COUNT * UV_PER_COUNT);

  pinMode(BUZZER_PIN, OUTPUT);
  pinMode(WATCHING_PIN, OUTPUT);
  pinMode(SELECT_PIN, OUTPUT);
  pinMode(BUTTON_PIN, INPUT_PULLUP);
  pinMode(READY_PIN, INPUT_PULLUP);
  digitalWrite(SELECT_PIN, HIGH);
  SPI.begin();
  SPI.beginTransaction(SPISettings(2000000, MSBFIRST, SPI_MODE1));
  start_converter();
  attachInterrupt(digitalPinToInterrupt(READY_PIN), on_sample_ready, FALLING);
  last_sample_ms = millis();
}

void loop() {
  if (taken != queued) {
    take_sample();
    last_sample_ms = millis();
  } else if (millis() - last_sample_ms >= SILENT_MS) {
    // Samples are the detector's only clock, so it must be told that the converter has stopped.
    last_sample_ms += SILENT_MS;
    lose((uint32_t)(EEG_RATE_HZ * SILENT_MS / 1000));
  }
  if (eeg_detector_time_ds(&detector) - reported_ds >= 10) {
    reported_ds = eeg_detector_time_ds(&detector);
    eeg_detector_send_events(&detector, &stream);
  }
  if (digitalRead(BUTTON_PIN) == LOW) unacknowledged = false;
  bool chirp = has_warning() && millis() % 5000 < 100;
  digitalWrite(BUZZER_PIN, unacknowledged || chirp ? HIGH : LOW);
  digitalWrite(WATCHING_PIN, eeg_detector_is_watching(&detector) ? HIGH : LOW);
}
