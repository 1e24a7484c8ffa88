/* jbodctl's commands. Each returns the exit status, or exits with a message. */
#ifndef JBOD_JBODCTL_COMMANDS_H
#define JBOD_JBODCTL_COMMANDS_H

#include "array/array.h"
#include "attach/record.h"
#include "util/json.h"

struct invocation {
    char *const *words; /* The operands as typed, */
    size_t word_count;
    struct address_list operands; /* and parsed, if the command takes addresses. */
    struct target target;
    const char *control, *device, *level, *source, *plugin, *name, *pool, *from;
    const char *prefix, *since, *as;
    uint64_t chunk, size, copies, keep, to_keep, limit;
    struct address_list on, to;
    struct psk *to_psk;
    bool has_to_psk;  /* --to-psk was given, if only to ask for no key. */
    bool has_timeout; /* --timeout was given, and is in `target`. */
    bool force, json, repair, no_wait, read_only, foreground, deleting;
    bool no_freeze, snapshots, verify, raw;
};

/* direct.c: these talk to JBOD servers. */
int command_create(const struct invocation *invocation);
int command_examine(const struct invocation *invocation);
int command_probe(const struct invocation *invocation);
int command_wipe(const struct invocation *invocation);

/* control.c: these talk to a running plugin. */
int command_status(const struct invocation *invocation);
int command_metrics(const struct invocation *invocation);
int command_add(const struct invocation *invocation);
int command_fail(const struct invocation *invocation);
int command_remove(const struct invocation *invocation);
int command_grow(const struct invocation *invocation);
int command_scrub(const struct invocation *invocation);
int command_snapshot(const struct invocation *invocation);

/* wait.c: so do these, until it has finished. */
int command_replace(const struct invocation *invocation);
int command_wait(const struct invocation *invocation);

/* attach.c and list.c: these work on the kernel's devices. */
int command_attach(const struct invocation *invocation);
int command_detach(const struct invocation *invocation);
int command_restart(const struct invocation *invocation);
int command_list(const struct invocation *invocation);
/* Exits with `failure` if the device is not attached. */
void find_attachment(const char *device, int failure, struct record *record);

/* volume.c, backups.c and pool.c: these talk to a pool's servers. */
int command_volume_create(const struct invocation *invocation);
int command_volume_list(const struct invocation *invocation);
int command_volume_grow(const struct invocation *invocation);
int command_volume_set(const struct invocation *invocation);
int command_volume_rename(const struct invocation *invocation);
int command_volume_delete(const struct invocation *invocation);
int command_volume_release(const struct invocation *invocation);
int command_volume_recover(const struct invocation *invocation);
int command_volume_snapshot(const struct invocation *invocation);
int command_volume_clone(const struct invocation *invocation);
int command_volume_rollback(const struct invocation *invocation);
int command_volume_tree(const struct invocation *invocation);
int command_volume_import(const struct invocation *invocation);
int command_volume_export(const struct invocation *invocation);
int command_volume_changes(const struct invocation *invocation);
int command_volume_copy(const struct invocation *invocation);
int command_volume_backup(const struct invocation *invocation);
int command_pool_status(const struct invocation *invocation);
int command_pool_metrics(const struct invocation *invocation);
int command_pool_repair(const struct invocation *invocation);
int command_pool_replace(const struct invocation *invocation);
int command_pool_scrub(const struct invocation *invocation);

/* print.c */
void print_json(json_object *object);
void print_status(json_object *status);

/* metrics.c. A `name` other than NULL labels every series. */
void print_metrics(json_object *status, const char *name);

/* pool_print.c, tree.c and pool_metrics.c, for the objects of volume/report.h. */
void print_volume_table(json_object *volumes);
void print_snapshot_table(json_object *volumes);
/* Prints a snapshot's last columns, under SNAPSHOT_HEADINGS, and no newline. */
void print_snapshot_cells(json_object *snapshot);
#define SNAPSHOT_HEADINGS "SIZE       USED       CREATED"
/* With `name`, only that volume's family. */
int print_volume_tree(json_object *volumes, const char *name, struct error *err);
void print_pool_status(json_object *pool);
void print_pool_metrics(json_object *pool, json_object *volumes, const char *name);

#endif
