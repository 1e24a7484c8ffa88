/* The snapshot that a command reads, and the one that it is compared with. The servers keep both
 * while it is open. */
#ifndef JBOD_BACKUP_SUBJECT_H
#define JBOD_BACKUP_SUBJECT_H

#include "backup/walk.h"
#include "volume/reader.h"

struct subject {
    struct census *census;
    struct volume *volume;
    char name[VOLUME_NAME_SIZE + SNAPSHOT_NAME_SIZE]; /* As the user gave it. */
    struct reader *reader;
    struct reader *older; /* Optional. */
};

/* A name without a snapshot means the volume as it is now. `since` is optional. Close the subject
 * even if this fails. */
int subject_open(struct census *census, const struct snapshot_name *name, const char *since,
                 struct subject *subject, struct error *err);
void subject_close(struct subject *subject);

uint64_t subject_size(const struct subject *subject);
/* Its changes since the older snapshot, or else all of its data. No gaps are given. */
struct walk_plan subject_changes(const struct subject *subject);
/* All of its data, and the zeros in between. */
struct walk_plan subject_whole(const struct subject *subject);

/* Calls `visit` for each run of the walk, on this thread. */
int subject_visit(const struct subject *subject, const struct walk_plan *plan,
                  void (*visit)(void *context, const struct run *run), void *context,
                  struct error *err);
/* Counts the bytes of data in the walk. */
int subject_measure(const struct subject *subject, const struct walk_plan *plan, uint64_t *size,
                    struct error *err);

#endif
