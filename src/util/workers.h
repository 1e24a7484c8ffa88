/* Runs the items of a batch in parallel. The caller takes items too, so batches may nest and a
 * shortage of threads only costs time. */
#ifndef JBOD_UTIL_WORKERS_H
#define JBOD_UTIL_WORKERS_H

#include <stddef.h>

struct workers;

/* Threads start on demand. Returns NULL without memory. */
struct workers *workers_new(void);
/* Returns when `run` has ended for each index below `count`. A NULL pool runs them in order. */
void workers_run(struct workers *workers, size_t count, void (*run)(void *context, size_t index),
                 void *context);
/* Ends the threads of an idle pool, which makes it safe to carry across fork. */
void workers_rest(struct workers *workers);
void workers_free(struct workers *workers);

#endif
