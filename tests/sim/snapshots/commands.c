#include "commands.h"

#include "../os/dice.h"
#include "../os/heap.h"
#include "../os/trace.h"
#include "../paths.h"
#include "../pool/holder.h"
#include "volume/commands.h"

#define MERGE_TIME (1500 * MS)

struct subject {
    struct sim_volume *volume, *other;
    struct sim_snapshot *snapshot, *other_snapshot;
    bool force, ends_doubts;
};

typedef int (*runner)(const struct job *command, struct census *census, struct error *err);

static struct job *start(const char *title, runner run, struct job job, struct subject subject)
{
    job.verb = OTHER;
    job.title = title;
    job.run = run;
    job.context = memcpy(world_alloc(sizeof subject), &subject, sizeof subject);
    job.pool = subject.volume ? subject.volume->pool : job.pool;
    job.name = subject.volume ? subject.volume->name : NULL;
    job.new_name = subject.snapshot && !job.new_name ? subject.snapshot->name : job.new_name;
    return command_start(job);
}

static struct snapshot_name name_of(const struct sim_snapshot *snapshot)
{
    struct snapshot_name name;
    snprintf(name.volume, sizeof name.volume, "%s", snapshot->volume->name);
    snprintf(name.snapshot, sizeof name.snapshot, "%s", snapshot->name);
    return name;
}

/* It tells the history the id and the manifest of what a command has made. */
static void list_afterwards(unsigned pool, struct census *census)
{
    struct error ignored;
    moment began = model_now();
    self->process->is_command = false;
    if (!census_take(census, NULL, &ignored))
        history_check_listing(pool, census, began, false);
}

uint64_t size_with(unsigned windows)
{
    return cluster.plan.windows[windows - 1] + WINDOW;
}

static int create(const struct job *command, struct census *census, struct error *err)
{
    const struct subject *subject = command->context;
    struct volume_order order = {command->name, command->size, .copies = command->copies};
    if (volume_create(census, &order, err))
        return err->code;
    subject->volume->existence.is_doubtful = false;
    list_afterwards(command->pool, census);
    return 0;
}

struct job *start_create(const char *name, uint32_t copies)
{
    uint64_t size = size_with(WINDOWS - below(3));
    return start(
        "volume create", create, (struct job){.size = size, .copies = copies},
        (struct subject){.volume = history_add_volume(0, name, history_new_era(NULL, size))});
}

static int take(const struct job *command, struct census *census, struct error *err)
{
    const struct subject *subject = command->context;
    struct snapshot_entry entry;
    if (volume_snapshot(census, &(struct snapshot_order){.name = name_of(subject->snapshot)},
                        &entry, err))
        return err->code;
    history_note_take(subject->snapshot, &entry);
    return 0;
}

struct job *start_take(struct sim_volume *volume, const char *name)
{
    char numbered[16];
    snprintf(numbered, sizeof numbered, "s%u", ++history.takes);
    struct sim_snapshot *snapshot = history_add_snapshot(volume, name ? name : numbered, NULL);
    return start("volume snapshot", take, (struct job){0},
                 (struct subject){.volume = volume, .snapshot = snapshot});
}

static int delete_snapshot(const struct job *command, struct census *census, struct error *err)
{
    const struct subject *subject = command->context;
    struct snapshot_name name = name_of(subject->snapshot);
    /* One that begins during the delete may be too late to stop it, and reads on unharmed. */
    const struct process *reader = subject->snapshot->reader;
    if (volume_delete_snapshot(census, &name, err))
        return err->code;
    if (reader && reader == subject->snapshot->reader && reader->alive && site.is_calm)
        violation("%s@%s is deleted while it is read", name.volume, name.snapshot);
    subject->snapshot->existence.deleted = model_now();
    if (!one_in(3))
        rest(MERGE_TIME);
    return 0;
}

struct job *start_delete_snapshot(struct sim_snapshot *snapshot)
{
    snapshot->existence.is_doubtful = true;
    return start("volume delete", delete_snapshot, (struct job){0},
                 (struct subject){.volume = snapshot->volume, .snapshot = snapshot});
}

static int clone_snapshot(const struct job *command, struct census *census, struct error *err)
{
    const struct subject *subject = command->context;
    struct snapshot_name name = name_of(subject->snapshot);
    if (volume_clone(census, &name, subject->other->name, err))
        return err->code;
    subject->other->existence.is_doubtful = false;
    list_afterwards(command->pool, census);
    return 0;
}

static struct era *era_from(const struct sim_snapshot *snapshot)
{
    return history_new_era(snapshot->picture, snapshot->picture->size);
}

struct job *start_clone(struct sim_snapshot *snapshot, const char *name)
{
    struct sim_volume *clone = history_add_volume(snapshot->volume->pool, name, era_from(snapshot));
    history.may_keep_layers = true;
    TRACE("%s is to be a clone", name);
    return start(
        "volume clone", clone_snapshot, (struct job){0},
        (struct subject){.volume = snapshot->volume, .snapshot = snapshot, .other = clone});
}

static void check_not_attached(const struct job *command, const struct sim_volume *volume)
{
    EACH_HOLDER (holder)
        if (is_serving(holder) && !holder->challenged && holder->view->base == volume->era->base)
            violation("%s succeeds, though the volume is attached", command->title);
}

static int roll_back(const struct job *command, struct census *census, struct error *err)
{
    const struct subject *subject = command->context;
    struct snapshot_name name = name_of(subject->snapshot);
    if (volume_rollback(census, &name, err))
        return err->code;
    check_not_attached(command, subject->volume);
    history_note_rollback(subject->volume);
    list_afterwards(command->pool, census);
    return 0;
}

struct job *start_rollback(struct sim_snapshot *snapshot)
{
    snapshot->volume->next_era = era_from(snapshot);
    return start("volume rollback", roll_back, (struct job){0},
                 (struct subject){.volume = snapshot->volume, .snapshot = snapshot});
}

static void note_copy(const struct job *command)
{
    const struct subject *subject = command->context;
    struct sim_volume *target = subject->other;
    check_not_attached(command, target);
    if (target->era->has_new_writes)
        violation("volume copy discards what was written to its target");
    target->existence.is_doubtful = subject->other_snapshot->existence.is_doubtful = false;
    history_note_rollback(target);
}

static int copy(const struct job *command, struct census *from, struct error *err)
{
    const struct subject *subject = command->context;
    struct copy_order order = {.name = name_of(subject->snapshot), .force = subject->force};
    struct census *to = NULL;
    int rc =
        census_open(&from->target, &site.lists[subject->other->pool], &from->observer, &to, err);
    if (!rc)
        rc = volume_copy(from, to, &order, err);
    if (!rc) {
        note_copy(command);
        list_afterwards(subject->other->pool, to);
    }
    census_close(to);
    return rc;
}

struct job *start_copy(struct sim_snapshot *snapshot, bool force)
{
    unsigned pool = 1 - snapshot->volume->pool;
    struct sim_volume *target = history_find(pool, snapshot->volume->name);
    if (!target) {
        target = history_add_volume(pool, snapshot->volume->name, era_from(snapshot));
    } else {
        if (is_settled(target))
            target->next_era = era_from(snapshot);
        if (force)
            history_add_snapshot(target, "", NULL);
    }
    history.may_keep_layers = true;
    struct sim_snapshot *arrival = history_find_snapshot(target, snapshot->picture);
    if (!arrival)
        arrival = history_add_snapshot(target, snapshot->name, snapshot->picture);
    return start(force ? "volume copy --force" : "volume copy", copy, (struct job){0},
                 (struct subject){snapshot->volume, target, snapshot, arrival, .force = force});
}

static int grow(const struct job *command, struct census *census, struct error *err)
{
    struct era *era = ((const struct subject *)command->context)->volume->era;
    if (volume_grow(census, command->name, command->size, err))
        return err->code;
    era->least_size = command->size;
    return 0;
}

struct job *start_grow(struct sim_volume *volume)
{
    uint64_t windows = min_u64(watched_before(volume->era->most_size) / WINDOW + 1, WINDOWS);
    volume->era->most_size = size_with((unsigned)windows);
    return start("volume grow", grow, (struct job){.size = volume->era->most_size},
                 (struct subject){.volume = volume});
}

static int delete_volume(const struct job *command, struct census *census, struct error *err)
{
    const struct subject *subject = command->context;
    if (volume_delete(census, command->name, false, true, err))
        return err->code;
    check_not_attached(command, subject->volume);
    history_note_deletion(subject->volume);
    if (one_in(2))
        rest(MERGE_TIME);
    return 0;
}

struct job *start_delete(struct sim_volume *volume)
{
    volume->existence.is_doubtful = true;
    return start("volume delete --snapshots", delete_volume, (struct job){0},
                 (struct subject){.volume = volume});
}

static int list(const struct job *command, struct census *census, struct error *err)
{
    const struct subject *subject = command->context;
    moment began = model_now();
    if (census_take(census, NULL, err))
        return err->code;
    history_check_listing(command->pool, census, began, subject->ends_doubts);
    return 0;
}

struct job *start_listing(unsigned pool, bool ends_doubts)
{
    return start("volume list", list, (struct job){.pool = pool},
                 (struct subject){.ends_doubts = ends_doubts});
}

bool expect_success(struct job *command)
{
    if (command_await(command) && site.is_calm)
        violation("with all well, %s fails: %s", command->title, command->err.text);
    return !command->rc;
}
