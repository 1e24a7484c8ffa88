/* The stack behind an export: one raw JBOD, an array or a snapshot, then the cache, then the
 * device. */
#ifndef JBOD_EXPORT_STACK_H
#define JBOD_EXPORT_STACK_H

#include "export/device.h"
#include "export/idle.h"
#include "export/raw.h"
#include "wire/manifest.h"

#define DEFAULT_CACHE_SIZE (UINT64_C(64) << 20)
#define DEFAULT_RETAIN_SIZE (UINT64_C(64) << 20)
enum { MIN_CACHE_SIZE = CLASSIC_BLOCK_SIZE };

struct stack_options {
    struct target target; /* For every server; the address is ignored. */
    struct address_list servers, spares, sources, salvages;
    struct address_list expected; /* A volume's members that did not answer, and may join later. */
    bool degraded, read_only;
    bool is_filling; /* As in struct writer. */
    bool is_standby; /* It lets a volume's last holder reconnect first; see volume/open.c. */
    uint64_t retain_size, resync_rate;
    struct handover *handover; /* Optional. */
    int64_t reconnect_ms;
    uint64_t cache_size; /* 0 for none. */
    bool write_back;
    log_sink log;
    event_sink event;
};

/* A snapshot of a pool's volume, as the storage of a stack. */
struct lasting_snapshot {
    struct snapshot_entry entry;
    struct block *block;
    atomic_bool *stopping; /* Setting it ends the reads that wait for a server. */
    int (*start)(void *context, struct error *err);
    void (*report)(void *context, struct array_report *report);
    void (*close)(void *context); /* Closes `block` too. */
    void *context;
};

struct stack {
    const struct stack_options *options;
    struct writer writer;
    struct damage damage;
    struct mdadm_device device;
    struct workers *workers;
    struct block *storage; /* That of whichever of the next three it was opened as. */
    struct raw *raw;
    struct array *array;
    struct lasting_snapshot snapshot;
    struct block *cache;       /* Optional. */
    pthread_mutex_t reshaping; /* Held while it grows or becomes a mirror. */
    atomic_bool is_scrubbing;
    struct last_scrub last_scrub;
    struct idler idler; /* Runs for a volume. */
};

/* `options` must outlive the stack. It has no threads until it is started, so the process may
 * fork in between. */
int stack_open(const struct stack_options *options, struct stack **stack, struct error *err);
/* The stack closes the snapshot, even if this fails. */
int stack_open_snapshot(const struct stack_options *options,
                        const struct lasting_snapshot *snapshot, struct stack **stack,
                        struct error *err);
int stack_start(struct stack *stack, struct error *err);
/* Flushes, and logs what could not be. */
void stack_finish(struct stack *stack);
void stack_close(struct stack *stack);

int stack_prefetch(struct stack *stack, uint64_t offset, uint64_t length, struct error *err);
/* NULL while it is a raw JBOD, and for a snapshot. */
struct array *stack_array(struct stack *stack);
void stack_report(struct stack *stack, struct array_report *report, struct scrub_record *scrub);

/* operations.c: what an operator can ask. The arguments are those of array/array.h. */
int stack_add(struct stack *stack, const struct address *address, bool force, struct error *err);
int stack_replace(struct stack *stack, const struct address *old, const struct address *address,
                  bool force, bool *has_moved, struct error *err);
int stack_fail(struct stack *stack, const struct address *address, struct error *err);
int stack_remove(struct stack *stack, const struct address *address, struct error *err);
int stack_scrub(struct stack *stack, const struct scrub_request *request,
                struct scrub_totals *totals, struct error *err);
int stack_grow(struct stack *stack, const struct address_list *newcomers, uint64_t size, bool force,
               struct error *err);

/* Gives the array, for the commands that only a volume has. */
int stack_changeable_array(struct stack *stack, struct array **array, struct error *err);

#endif
