/* One nbdkit process, as the supervisor's child. */
#ifndef JBOD_ATTACH_CHILD_H
#define JBOD_ATTACH_CHILD_H

#include "attach/record.h"
#include "util/log.h"

struct child {
    struct process process;
    int output; /* -1 once there is no more. */
    log_sink log;
    char pending[2048]; /* The start of a line. */
    size_t pending_size;
    struct error complaint; /* The first error that it printed, if `code` is set. */
    /* As much of its output as fits, so that a start that fails alike is not logged again. */
    char said[4096], said_by_failed_start[4096];
    bool is_final; /* The complaint is that no nbdkit can resume. */
};

int child_start(struct child *child, const struct record *record, const char *const *argv,
                struct error *err);
bool child_is_listening(const struct record *record);
/* Logs what it has printed. */
void child_relay(struct child *child);
/* It serves, so no line that it prints is left out as a repeat. */
void child_note_service(struct child *child);
/* If it has ended, collects it and says how. Its complaint counts only if it never served. */
bool child_reap(struct child *child, bool has_served, struct error *why);

/* After a signal to end, nbdkit answers requests with errors, which would reach the filesystem. So
 * it runs with all those signals blocked, and this tells whether someone has sent one. */
bool child_is_asked_to_end(const struct child *child);
/* Makes the record's nbdkit flush and exit. Its clients are cut off first, so that they get no
 * errors. Repeat the call until it has ended. */
void child_dismiss(const struct record *record);

#endif
