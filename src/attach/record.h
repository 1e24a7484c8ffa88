/* An attachment's folder under /run/jbod, and the record there that its supervisor keeps. With it
 * jbodctl can list and free a device whose supervisor is dead. */
#ifndef JBOD_ATTACH_RECORD_H
#define JBOD_ATTACH_RECORD_H

#include "attach/kernel.h"
#include "attach/process.h"
#include "wire/pool.h"

#define RUN_FOLDER "/run/jbod"
#define LOCK_FILE "/run/jbod.lock"
#define RECORD_FILE "record.json"
#define LINK_FOLDER "/dev/jbod"

enum phase { PHASE_STARTING, PHASE_SERVING, PHASE_RESTARTING, PHASE_FAILED };

/* NAME@SNAP is the longest name. */
enum { LINK_NAME_SIZE = 2 * VOLUME_NAME_SIZE };

struct link_path {
    char text[sizeof LINK_FOLDER + LINK_NAME_SIZE];
};

struct run_path {
    char text[108]; /* That of a Unix socket. */
};

struct record {
    char folder[sizeof RUN_FOLDER "/attach@" + VOLUME_NAME_SIZE - 1];
    char name[LINK_NAME_SIZE];   /* Of the link in LINK_FOLDER, or empty. */
    char volume[LINK_NAME_SIZE]; /* As given to attach, or empty. */
    bool may_stand_by;           /* It was given wait=, so it may be long without a device. */
    struct device device;
    enum phase phase;
    char reason[sizeof((struct error *)0)->text]; /* Why it has failed, or is restarting. */
    uint64_t size, restarts, failed_starts;
    struct process supervisor, nbdkit;
    struct run_path control;
    char servers[4096]; /* As given to attach, with spaces between. */
    char snapshot_dir[4096];
};

struct record_list {
    struct record *items;
    size_t count;
};

struct run_path record_file(const struct record *record, const char *file);
struct link_path record_link(const struct record *record);

int record_check_name(const char *name, struct error *err);
/* Attaches and detaches may run at the same time. This lock, which is one for the machine, keeps
 * each from removing a folder or a link that another has just made. */
int record_lock(struct error *err);
void record_unlock(void);

/* Makes the folder and its record, or gives EEXIST if the name is taken. `name` may be empty. It
 * needs the lock. */
int record_create(const char *name, struct record *record, struct error *err);
int record_save(const struct record *record, struct error *err);
/* Reads it afresh from its folder. */
int record_reload(struct record *record, struct error *err);
/* It takes the lock. */
int record_make_link(const struct record *record, struct error *err);
/* Removes the folder and the link, unless they have passed to another supervisor. It needs the
 * lock. */
void record_remove(const struct record *record);

/* Then its nbdkit has nothing to flush, and nothing to lose. */
bool record_is_snapshot(const struct record *record);
/* Whether its supervisor lives or its device is connected, so that it is no mere leftover. */
bool record_is_current(const struct record *record);
/* Whether it has no device yet, because its nbdkit waits for the volume. */
bool record_is_standby(const struct record *record);
/* The standbys, then those that have a device, in its order. The caller frees `items`. */
int record_list(struct record_list *list, struct error *err);
/* By /dev/nbdN or a link to it. Gives EINVAL if `path` is no such name. For a standby it fills
 * `record` and gives EINPROGRESS. */
int record_find(const char *path, struct record *record, struct error *err);

#endif
