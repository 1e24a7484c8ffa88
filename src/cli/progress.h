/* A progress bar with rate and time left, drawn only if stderr is a terminal. */
#ifndef JBOD_CLI_PROGRESS_H
#define JBOD_CLI_PROGRESS_H

#include <stdint.h>

struct progress {
    const char *title;
    int64_t started_at, drawn_at;
    uint64_t done_at_start;
};

/* A `total` of 0 is unknown. */
void progress_draw(struct progress *progress, uint64_t done, uint64_t total);
/* Clears the line, so that other output can follow. */
void progress_erase(struct progress *progress);

#endif
