/* An array of remote JBODs as a block: assembled from their labels, and kept whole while members
 * fail, return and are replaced. */
#ifndef JBOD_ARRAY_ARRAY_H
#define JBOD_ARRAY_ARRAY_H

#include "array/address_list.h"
#include "array/scrub_record.h"
#include "mirror/mirror.h"
#include "remote/remote.h"

struct array_options {
    struct remote_options remote; /* For every member; the address is ignored. */
    const struct address_list *servers, *spares;
    const struct address_list *sources;  /* Whose data wins if copies have diverged. */
    const struct address_list *salvages; /* To start from, although they are not in sync. */
    bool continues;       /* The labels are this writer's own, and any other is a successor's. */
    uint64_t resync_rate; /* Bytes a second, or 0 for no limit. */
    struct damage *damage;
    struct last_scrub *last_scrub;
    bool degraded; /* Start without a member that was last known in sync. */
    struct workers *workers;
};

struct member_report {
    char address[ADDRESS_TEXT_SIZE];
    const char *state;
    int mirror;   /* -1 for a JBOD that is in none. */
    bool is_open; /* Whether `remote` is filled in. */
    bool is_spare, is_witness;
    struct id server;  /* Of a volume's member. */
    unsigned dropouts; /* In a row. */
    struct remote_report remote;
    char detail[sizeof(struct error)];
};

enum { MAX_JBODS = 2 * MAX_MEMBERS };

struct array_report {
    enum health state;
    bool is_resyncing;  /* Some part is, even if another is in a worse state. */
    bool is_recovering; /* Some member may yet return, or a spare take over, with no command. */
    struct array_shape shape;
    uint64_t resync_total, resync_left, resync_copied;
    int64_t resync_left_ms; /* 0 if unknown. */
    struct error hold_up;   /* Its code is 0 unless a resync cannot finish. */
    size_t count;
    struct member_report members[2 * MAX_JBODS];
};

/* The offsets are the export's. */
struct scrub_request {
    bool repair;
    const struct address *source; /* Optional. */
    void *context;
    void (*found)(void *context, const char *finding);
    void (*found_lost)(void *context, uint64_t offset, uint64_t length);
    /* Called often. False stops the scrub, with ECANCELED. */
    bool (*progress)(void *context, uint64_t done, uint64_t total);
};

struct array;

/* No thread of the array's runs until array_start. Close it through its block. */
int array_assemble(const struct array_options *options, struct array **array, struct error *err);
/* Names a member that assembly was not to wait for. It joins in the background. */
void array_expect(struct array *array, const struct address *address);
int array_start(struct array *array, struct error *err);
struct block *array_block(struct array *array);
/* Flushes if it can, and then calls remote_shed for every member. */
void array_shed(struct array *array);
void array_report(struct array *array, struct array_report *report);

/* `force` erases whatever the new JBOD holds. */
int array_add(struct array *array, const struct address *address, bool force, struct error *err);
/* `*has_moved` says that `address` was the old member's own server, so nothing is rebuilt. */
int array_replace(struct array *array, const struct address *old, const struct address *address,
                  bool force, bool *has_moved, struct error *err);
/* Has an expected member join now, unless it already has. */
int array_await(struct array *array, const struct address *address, struct error *err);
/* Has the members that are out tried again at once, in the background. */
void array_retry(struct array *array);
int array_fail(struct array *array, const struct address *address, struct error *err);
int array_remove(struct array *array, const struct address *address, struct error *err);
int array_scrub(struct array *array, const struct scrub_request *request,
                struct scrub_totals *totals, struct error *err);
/* Stores options.last_scrub on the members in service. Others get it when they join. */
void array_store_scrub(struct array *array);
/* Takes its members' spare space into use, and appends `newcomers` to a linear array. `size` is
 * the size to reach, or 0 for the most. */
int array_grow(struct array *array, const struct address_list *newcomers, uint64_t size, bool force,
               struct error *err);

/* These are for a volume. The JBOD at `address` must have been made, or enlarged, beforehand. */
int array_add_witness(struct array *array, const struct address *address, struct error *err);
/* Makes a copy a witness, or a witness a copy. That copy replaces `old`, which is optional. */
int array_convert(struct array *array, const struct address *address, bool to_witness,
                  const struct address *old, struct error *err);
struct mirror *array_volume_mirror(struct array *array);
/* Call it after a change that may have left the background threads work. */
void array_wake(struct array *array);
int array_set_copies(struct array *array, uint32_t copies, struct error *err);

#endif
