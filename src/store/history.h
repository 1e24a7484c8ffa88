/* What a returning client needs to know of the past: who wrote last, and which server process
 * synced everything before it ended. See jbod.state in docs/formats.md. */
#ifndef JBOD_STORE_HISTORY_H
#define JBOD_STORE_HISTORY_H

#include "util/error.h"
#include "util/id.h"

#include <pthread.h>
#include <stdatomic.h>

enum { HISTORY_SIZE = 64 };

struct history_record {
    struct id writer, synced_boot;
    bool has_layout;  /* Version 2: a description of the given disks lies beside it. */
    bool is_modified; /* While no server ran, and no client has accepted that yet. */
};

struct history {
    pthread_mutex_t lock;
    int fd;        /* -1 keeps the record in memory only. */
    uint64_t size; /* Of the file when it was opened. A torn one may be short. */
    struct history_record record;
    _Atomic uint64_t client; /* The first half of the recorded writer. */
};

/* A torn record yields an unknown writer. Another magic or version fails. */
int history_decode(const uint8_t *bytes, size_t size, struct history_record *record,
                   struct error *err);

void history_init(struct history *history);
/* Creates the file if it is absent, unless `read_only`. */
int history_load(struct history *history, const char *path, bool read_only, struct error *err);
void history_close(struct history *history);

struct history_record history_get(struct history *history);
/* All four are durable on return. The first half of a writer names the client. Noting a writer of
 * the recorded client changes nothing and never waits. */
int history_note_writer(struct history *history, const struct id *writer, struct error *err);
int history_set_writer(struct history *history, const struct id *writer, struct error *err);
int history_set_synced(struct history *history, const struct id *boot, struct error *err);
int history_accept_modification(struct history *history, struct error *err);
/* For a store that is being opened. */
int history_require_layout(struct history *history, struct error *err);
int history_note_modification(struct history *history, struct error *err);

#endif
