// Runs the example for 25 s, with a sample every 4 ms while stdin lasts. Changes of its pins go to stderr.
#include "Wearable.ino"

int main() {
    int watching = LOW, buzzing = LOW;
    setup();
    for (int ms = 0; ms < 25000; ms++, now_ms++) {
        if (ms % 4 == 0 && ungetc(getchar(), stdin) != EOF) on_interrupt();
        if (ms % 1000 < 700) loop();  // as if the detector were busy at the end of each second
        if (pins[WATCHING_PIN] != watching) fputs((watching = pins[WATCHING_PIN]) ? "watching " : "blind ", stderr);
        if (pins[BUZZER_PIN] != buzzing && (buzzing = pins[BUZZER_PIN])) fputs("buzzer ", stderr);
    }
}
