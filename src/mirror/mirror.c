/* Opens and closes a mirror, and answers questions about it. */
#include "label/lineage.h"
#include "mirror/internal.h"

#include <stdio.h>
#include <stdlib.h>

enum { OBSTACLE_PATIENCE_MS = 10000 };

/* Every cache hit asks for the traits, so `lock` is taken only after some disk's have changed.
 * The caller must not hold it. */
static unsigned mirror_traits(struct block *block)
{
    struct mirror *mirror = (struct mirror *)block;
    if (mirror->disk_changes_seen != mirror->options.writer->changes) {
        pthread_mutex_lock(&mirror->lock);
        mirror_publish_traits(mirror);
        pthread_mutex_unlock(&mirror->lock);
    }
    return mirror->traits;
}

static int64_t mirror_trusted_until(struct block *block)
{
    struct mirror *mirror = (struct mirror *)block;
    if (mirror->trusted_until <= boot_clock_ms()) {
        pthread_mutex_lock(&mirror->lock);
        mirror_publish_traits(mirror);
        pthread_mutex_unlock(&mirror->lock);
    }
    return mirror->trusted_until;
}

static void mirror_close(struct block *block)
{
    struct mirror *mirror = (struct mirror *)block;
    mirror_forget_catch_up(mirror);
    free(mirror->manifest);
    free(mirror);
}

int mirror_open(const struct label *newest, const struct mirror_options *options,
                struct mirror **out, struct error *err)
{
    static const struct block_ops OPS = {.submit = mirror_submit,
                                         .traits = mirror_traits,
                                         .close = mirror_close,
                                         .trusted_until = mirror_trusted_until};
    struct mirror *mirror = calloc(1, sizeof *mirror);
    if (!mirror)
        return FAIL_MEMORY(err);
    mirror->block = (struct block){&OPS, newest->data_size};
    mirror->options = *options;
    mirror->region_count = (uint32_t)divide_up(newest->data_size, newest->region_size);
    mirror->label = *newest;
    lineage_begin_writer(&mirror->label, options->writer->name);
    mirror->first_events = newest->events;
    mirror->label.is_closed = mirror->label.is_restarting = false;
    mirror->label.is_unfinished &= options->writer->is_filling;
    mirror->roster_version = mirror->votes_version = 1;
    mirror->upkeep.cleared_at = now_ms();
    for (size_t i = 0; i < newest->roster_size; i++) {
        mirror->copies[i].listed = true;
        mirror->copies[i].entry = newest->roster[i];
        mirror->copies[i].absent_since = now_ms();
    }
    pthread_mutex_init(&mirror->editing, NULL);
    pthread_mutex_init(&mirror->membership, NULL);
    pthread_mutex_init(&mirror->header_lock, NULL);
    pthread_mutex_init(&mirror->seat_lock, NULL);
    pthread_mutex_init(&mirror->lock, NULL);
    range_lock_init(&mirror->ranges);
    *out = mirror;
    return 0;
}

void mirror_begin(struct mirror *mirror)
{
    pthread_mutex_lock(&mirror->lock);
    EACH_COPY (copy, mirror) {
        if (!copy->listed || copy->role != ROLE_ABSENT ||
            (copy_is_witness(copy) && copy->is_seated))
            continue;
        copy->is_missed = copy_is_witness(copy);
        if (copy->entry.state == COPY_IN_SYNC)
            copy->entry.state = COPY_STALE;
        mirror->drops++;
        event_raise(mirror->options.writer->event, EVENT_DEGRADED, copy->entry.address);
    }
    if (!mirror->drops && mirror_count(mirror, ROLE_ACTIVE) < mirror->label.shape.copies) {
        mirror->drops++;
        event_raise(mirror->options.writer->event, EVENT_DEGRADED, "");
    }
    mirror_note_unequal(mirror, mirror_whole(mirror));
    if (mirror->has_unequal && !mirror->options.writer->read_only)
        log_line(mirror->options.writer->log,
                 "the array was not stopped cleanly; making its copies equal again");
    mirror_publish_traits(mirror);
    pthread_mutex_unlock(&mirror->lock);
}

struct block *mirror_block(struct mirror *mirror)
{
    return &mirror->block;
}

bool mirror_uses(struct mirror *mirror, const struct block *disk)
{
    bool uses = false;
    pthread_mutex_lock(&mirror->lock);
    EACH_COPY (copy, mirror)
        uses |= copy->disk == disk && (copy->role != ROLE_ABSENT || copy->is_seated || copy->users);
    pthread_mutex_unlock(&mirror->lock);
    return uses;
}

void mirror_label(struct mirror *mirror, struct label *label)
{
    pthread_mutex_lock(&mirror->lock);
    mirror_build_label(mirror, label);
    pthread_mutex_unlock(&mirror->lock);
}

enum health mirror_health(struct mirror *mirror, char address[LABEL_ADDRESS_SIZE], uint64_t *drops)
{
    pthread_mutex_lock(&mirror->lock);
    enum health health = mirror_judge_health(mirror);
    const struct copy *latest = NULL;
    EACH_COPY (copy, mirror)
        if (copy->role == ROLE_ACTIVE && (!latest || copy->absent_since > latest->absent_since))
            latest = copy;
    snprintf(address, LABEL_ADDRESS_SIZE, "%s", latest ? latest->entry.address : "");
    *drops = mirror->drops;
    pthread_mutex_unlock(&mirror->lock);
    return health;
}

bool mirror_has_witness(struct mirror *mirror, const struct id *member)
{
    pthread_mutex_lock(&mirror->lock);
    const struct copy *copy = mirror_find(mirror, member);
    bool has = copy && copy_is_witness(copy);
    pthread_mutex_unlock(&mirror->lock);
    return has;
}

bool mirror_has_all_copies(struct mirror *mirror)
{
    pthread_mutex_lock(&mirror->lock);
    bool has_all = mirror_judge_copies(mirror) == HEALTH_CLEAN;
    pthread_mutex_unlock(&mirror->lock);
    return has_all;
}

/* Under the majority rule, a predecessor that was cut off may have left any event count. */
static bool is_from_successor(const struct mirror *mirror, const struct label *label)
{
    if (label->needs_majority && mirror->label.needs_majority)
        return label->term > mirror->label.term;
    return label->writer != mirror->label.writer && label->events > mirror->first_events;
}

int mirror_recognise(struct mirror *mirror, const struct id *member, const struct survey *survey,
                     struct error *err)
{
    const struct label *label = &survey->label;
    int rc = 0;
    pthread_mutex_lock(&mirror->lock);
    const struct copy *copy = mirror_find(mirror, member);
    if (survey->content == CONTENT_DAMAGED)
        rc = 0;
    else if (survey->content != CONTENT_LABEL ||
             !id_equal(&label->shape.array, &mirror->label.shape.array))
        rc = FAIL(err, ESTALE, "its label is gone");
    else if (is_from_successor(mirror, label))
        rc = FAIL(err, EOWNERDEAD, "another writer has started on it");
    else if (copy && label->events + survey->slot_is_damaged < copy->entry.seen_events)
        rc = FAIL(err, ESTALE, "it was restored from a backup or a snapshot");
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}

void mirror_report(struct mirror *mirror, struct mirror_report *report)
{
    struct regions pending;
    pthread_mutex_lock(&mirror->lock);
    report->health = mirror_judge_health(mirror);
    report->wanted_copies = mirror->label.shape.copies;
    report->count = 0;
    unsigned live = mirror_live_members(mirror);
    EACH_COPY (copy, mirror)
        if (copy->listed)
            report->copies[report->count++] =
                (struct copy_report){copy->entry, copy->role, live & copy_bit(mirror, copy),
                                     copy->is_seated, copy->absent_since};
    mirror_pending(mirror, &pending);
    report->resync_left =
        min_u64(regions_count(&pending, mirror_whole(mirror)) * mirror->label.region_size,
                mirror->block.size);
    EACH_COPY (copy, mirror) /* How much a catch-up will send is not known beforehand. */
        if (copy->catch_up)
            report->resync_left = mirror->block.size;
    report->resync_total = max_u64(mirror->resync_total, report->resync_left);
    report->resync_copied = mirror->resync_copied;
    report->hold_up = mirror->hold_up;
    report->hold_up.code = mirror->stuck_since ? report->hold_up.code : 0;
    if (mirror->obstacle.code && now_ms() < mirror->obstacle_until &&
        now_ms() - mirror->obstacle_since > OBSTACLE_PATIENCE_MS)
        report->hold_up = mirror->obstacle;
    double done = (double)(report->resync_total - report->resync_left);
    double taken_ms = (double)(now_ms() - mirror->resync_began_at);
    report->resync_left_ms =
        done > 0 ? (int64_t)(taken_ms * (double)report->resync_left / done) : 0;
    pthread_mutex_unlock(&mirror->lock);
}
