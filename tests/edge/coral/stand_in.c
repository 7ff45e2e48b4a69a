/* Stands in for libedgetpu: a delegate that claims no operator, or fails as STAND_IN says. */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

static int prepare(void *context, void *delegate) { return 0; }

/* The start of a TfLiteDelegate. */
static struct {
    void *data;
    int (*prepare)(void *, void *);
    void *unused[16];
} delegate = {NULL, prepare};

void *tflite_plugin_create_delegate(char **keys, char **values, size_t count, void (*report)(const char *)) {
    const char *fault = getenv("STAND_IN") ? getenv("STAND_IN") : "";
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    if (!strcmp(fault, "segfault")) raise(SIGSEGV);
    if (!strcmp(fault, "hang")) sleep(300);
    return strcmp(fault, "absent") ? &delegate : NULL;
}

void tflite_plugin_destroy_delegate(void *delegate) {}
