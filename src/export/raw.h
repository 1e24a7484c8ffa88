/* One JBOD that is exported as it is, with no label. If it becomes a mirror in service, this layer
 * stays in the stack and passes everything to the array. */
#ifndef JBOD_EXPORT_RAW_H
#define JBOD_EXPORT_RAW_H

#include "array/array.h"

struct raw {
    struct block block;
    struct array_options options; /* For the array that it may become. */
    struct block *remote;
    struct array *_Atomic array;
    pthread_mutex_t converting; /* Held from sending the header until its outcome is known. */
    pthread_mutex_t lock;       /* Held while the array is assembled. */
    struct address newcomer;
    int64_t labelled_at;
};

/* `*raw` is NULL on success if the JBOD belongs to an array. Closing it closes what is beneath. */
int raw_open(const struct array_options *options, struct raw **raw, struct error *err);
/* Once it has a label: retires the remote, and goes on with the array. */
int raw_become_array(struct raw *raw, struct error *err);
void raw_report(struct raw *raw, struct array_report *report);
int raw_scrub(struct raw *raw, const struct scrub_request *request, struct scrub_totals *totals,
              struct error *err);
void raw_store_scrub(struct raw *raw);
/* Follows its server from `old` to `address`. */
int raw_move(struct raw *raw, const struct address *old, const struct address *address,
             struct error *err);
const char *raw_growth_advice(struct raw *raw);
/* `size` is the size to reach, or 0 for all that the server has. */
int raw_grow(struct raw *raw, uint64_t size, struct error *err);

#endif
