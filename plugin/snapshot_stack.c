#include "snapshot_stack.h"

#include "follower.h"
#include "volume/report.h"
#include "volume/snapshots.h"

#include <stdio.h>
#include <stdlib.h>

enum { WATCH_MS = 1000 };

struct watched_reader {
    struct follower *follower;
    const struct stack_options *options;
    struct routine watcher;
    struct reader_report announced;
};

static enum health health_of(const struct reader_report *report)
{
    size_t usable = count_usable_copies(report);
    if (!usable)
        return HEALTH_FAILED;
    return usable < report->count ? HEALTH_DEGRADED : HEALTH_CLEAN;
}

static bool was_troubled(const struct reader_report *report, const struct address *address)
{
    for (size_t i = 0; i < report->count; i++)
        if (strcmp(report->copies[i].address.text, address->text) == 0)
            return report->copies[i].trouble.code;
    return false;
}

static int64_t announce_changes(void *argument)
{
    struct watched_reader *self = argument;
    const struct stack_options *options = self->options;
    struct reader_report now;
    follower_report(self->follower, &now);
    for (size_t i = 0; i < now.count; i++) {
        const struct address *address = &now.copies[i].address;
        const struct error *trouble = &now.copies[i].trouble;
        if ((trouble->code != 0) == was_troubled(&self->announced, address))
            continue;
        if (trouble->code) {
            log_line(options->log, "the copy on %s cannot be read: %s", address->text,
                     trouble->text);
            event_raise(options->event, EVENT_DEGRADED, address->text);
        } else {
            log_line(options->log, "the copy on %s can be read again", address->text);
        }
    }
    enum health health = health_of(&now);
    enum health before = self->announced.count ? health_of(&self->announced) : HEALTH_CLEAN;
    if (health != before && health != HEALTH_DEGRADED)
        event_raise(options->event, health == HEALTH_CLEAN ? EVENT_CLEAN : EVENT_FAILED, "");
    self->announced = now;
    return WATCH_MS;
}

static int start_reader(void *context, struct error *err)
{
    struct watched_reader *self = context;
    return follower_start(self->follower, err) ? err->code : routine_start(&self->watcher, err);
}

static void report_copies(void *context, struct array_report *report)
{
    struct watched_reader *self = context;
    struct reader_report copies;
    follower_report(self->follower, &copies);
    memset(report, 0, offsetof(struct array_report, members));
    report->state = health_of(&copies);
    report->is_recovering = report->state != HEALTH_CLEAN;
    report->count = copies.count;
    for (size_t i = 0; i < copies.count; i++) {
        const struct error *trouble = &copies.copies[i].trouble;
        struct member_report *row = &report->members[i];
        *row = (struct member_report){.state = trouble->code ? "unreachable" : "active"};
        snprintf(row->address, sizeof row->address, "%s", copies.copies[i].address.text);
        snprintf(row->detail, sizeof row->detail, "%s", trouble->code ? trouble->text : "");
    }
}

static void close_reader(void *context)
{
    struct watched_reader *self = context;
    routine_stop(&self->watcher);
    block_close(follower_block(self->follower));
    free(self);
}

static int open_reader(struct census *census, struct volume *volume,
                       const struct snapshot_entry *snapshot, const struct parameters *parameters,
                       struct stack **stack, struct error *err)
{
    const struct stack_options *options = &parameters->stack;
    struct watched_reader *self = calloc(1, sizeof *self);
    if (!self)
        return FAIL_MEMORY(err);
    self->options = options;
    routine_init(&self->watcher, announce_changes, self);
    int rc = follower_open(census, volume, snapshot, parameters, &self->follower, err);
    if (rc) {
        free(self);
        return rc;
    }
    struct lasting_snapshot source = {.entry = *snapshot,
                                      .block = follower_block(self->follower),
                                      .stopping = follower_stopping(self->follower),
                                      .start = start_reader,
                                      .report = report_copies,
                                      .close = close_reader,
                                      .context = self};
    return stack_open_snapshot(options, &source, stack, err);
}

static bool all_listed_answer(struct census *census)
{
    EACH_PEER (peer, census)
        if (peer->is_listed && !peer->link && !peer->same_as)
            return false;
    return true;
}

/* Whether no server that is silent can know of later snapshots of that volume. */
static bool is_up_to_date(struct census *census, struct volume *volume)
{
    return all_listed_answer(census) || (volume && volume->outline.needs_majority &&
                                         volume_health(census, volume) != HEALTH_FAILED);
}

static int open_by_name(struct census *census, const struct parameters *parameters,
                        struct stack **stack, struct error *err)
{
    struct volume *volume = NULL;
    struct snapshot_entry snapshot;
    int rc = volume_find_snapshot(census, &parameters->name, &volume, &snapshot, err);
    if (rc == ENOENT && !is_up_to_date(census, volume))
        rc = err->code = ENXIO;
    if (!rc && census->has_passed_over && !is_up_to_date(census, volume))
        rc = FAIL(err, ETIMEDOUT, "some servers are slow to answer");
    return rc ? rc : open_reader(census, volume, &snapshot, parameters, stack, err);
}

/* Looks in the volumes of that name, or with NULL in all. `*volume` stays NULL if none has it. */
static int find_by_id(struct census *census, const char *name, const struct id *id,
                      struct volume **volume, struct snapshot_entry *snapshot, struct error *err)
{
    struct manifest *manifest = malloc(sizeof *manifest);
    int rc = manifest ? census_take(census, name, err) : FAIL_MEMORY(err);
    for (size_t i = 0; manifest && !*volume && i < census->count; i++) {
        struct volume *candidate = census->volumes[i];
        if (!volume_exists(candidate))
            continue;
        if (volume_load_manifest(census, candidate, manifest, err)) {
            rc = err->code;
        } else if (manifest_find(manifest, id)) {
            *snapshot = *manifest_find(manifest, id);
            *volume = candidate;
        }
    }
    free(manifest);
    return *volume ? 0 : rc;
}

static int open_again(struct census *census, const struct parameters *parameters,
                      struct stack **stack, struct error *err)
{
    const struct id *id = &parameters->stack.handover->array;
    const char *name = parameters->name.volume;
    struct volume *volume = NULL;
    struct snapshot_entry snapshot;
    int rc = find_by_id(census, name, id, &volume, &snapshot, err);
    if (!volume) /* It may have been renamed. */
        rc = find_by_id(census, NULL, id, &volume, &snapshot, err);
    if (volume)
        return open_reader(census, volume, &snapshot, parameters, stack, err);
    if (rc)
        return rc;
    struct error ignored;
    if (!is_up_to_date(census, census_find(census, name, &volume, &ignored) ? NULL : volume))
        return FAIL(err, ENXIO, "no server that answers has the snapshot %s", parameters->volume);
    error_set(err, ESTALE, "the snapshot that the last nbdkit served as %s no longer exists",
              parameters->volume);
    return handover_refuse(err);
}

static int open_in(struct census *census, const struct parameters *parameters, struct stack **stack,
                   struct error *err)
{
    return parameters_are_resuming(parameters) ? open_again(census, parameters, stack, err)
                                               : open_by_name(census, parameters, stack, err);
}

/* A server that has died costs no timeout, as long as the others are enough. */
int snapshot_stack_open(const struct parameters *parameters, struct stack **stack,
                        struct error *err)
{
    const struct target *target = &parameters->stack.target;
    struct census *census;
    int rc = census_open_hastily(target, &parameters->pool, &census, err);
    if (rc)
        return rc;
    rc = open_in(census, parameters, stack, err);
    bool needs_patience = rc && census->has_passed_over;
    census_close(census);
    if (!needs_patience || (rc = census_open(target, &parameters->pool, NULL, &census, err)))
        return rc;
    rc = open_in(census, parameters, stack, err);
    census_close(census);
    return rc;
}
