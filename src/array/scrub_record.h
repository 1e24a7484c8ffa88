/* The result of the last scrub. Damage that it found must still show after nbdkit restarts, so it
 * is stored with the data: in each member's header, or in a raw JBOD's note. See docs/formats.md.
 */
#ifndef JBOD_ARRAY_SCRUB_RECORD_H
#define JBOD_ARRAY_SCRUB_RECORD_H

#include "mirror/mirror.h"

enum { SCRUB_RECORD_SIZE = 128 };

struct scrub_record {
    uint64_t sequence; /* Rises with each scrub, so that the newest of several is known. */
    int64_t ended_at;  /* Unix time, or 0 if there has been no scrub. */
    bool is_complete;
    struct scrub_totals totals;
};

/* One export's record, for any thread. */
struct last_scrub {
    pthread_mutex_t lock;
    struct scrub_record record;
    atomic_bool has_unknown_version; /* A later release stored one, which must stay untouched. */
};

bool scrub_left_damage(const struct scrub_totals *totals);

void last_scrub_init(struct last_scrub *last);
struct scrub_record last_scrub_get(struct last_scrub *last);
/* A scrub that did not check everything cannot show that earlier damage has gone, so it replaces
 * such a record only if it met damage too. */
void last_scrub_note(struct last_scrub *last, bool is_complete, const struct scrub_totals *totals);
/* Takes a stored record if it is the newest so far. Returns its sequence, or 0 if there is none. */
uint64_t last_scrub_load(struct last_scrub *last, const uint8_t bytes[SCRUB_RECORD_SIZE],
                         log_sink log);
/* Returns the sequence, or 0 if there is nothing to store. */
uint64_t last_scrub_encode(struct last_scrub *last, uint8_t bytes[SCRUB_RECORD_SIZE]);

#endif
