#include "steps.h"

#include "../os/dice.h"
#include "../os/trace.h"
#include "../pool/faults.h"
#include "../pool/strikes.h"
#include "audit.h"
#include "cast.h"
#include "commands.h"
#include "layers.h"
#include "readers.h"

enum { LAST_STEP = 600 /* That is struck by chance. */ };

uint32_t planned_copies;

/* Half of the commands run undisturbed, or little would ever exist. */
static bool finish(struct job *command, bool may_be_refused)
{
    if (one_in(2))
        maybe_strike(command, LAST_STEP);
    if (may_be_refused)
        command_await(command);
    else
        expect_success(command);
    return true;
}

static bool take(void)
{
    struct sim_volume *volume = any_settled_volume();
    if (!volume)
        return false;
    work_a_while();
    finish(start_take(volume, NULL), false);
    if (one_in(2))
        any_known_snapshot_of(volume);
    return true;
}

static bool delete_snapshot(void)
{
    struct sim_snapshot *snapshot = any_snapshot_of(any_volume());
    if (!snapshot)
        return false;
    bool is_doubtful = snapshot->existence.is_doubtful;
    return finish(start_delete_snapshot(snapshot), is_doubtful);
}

static bool clone_snapshot(void)
{
    const char *name = any_free_name();
    struct sim_snapshot *snapshot = name ? any_known_snapshot_of(any_volume()) : NULL;
    return snapshot && finish(start_clone(snapshot, name), false);
}

static bool roll_back(void)
{
    struct sim_snapshot *snapshot = any_known_snapshot_of(any_settled_volume());
    if (!snapshot)
        return false;
    if (!one_in(6))
        detach(snapshot->volume, true);
    return finish(start_rollback(snapshot), holder_of(snapshot->volume));
}

static bool grow(void)
{
    struct sim_volume *volume = any_settled_volume();
    return volume && volume->era->most_size < size_with(WINDOWS) &&
           finish(start_grow(volume), false);
}

static bool create(void)
{
    const char *name = any_free_name();
    return name && finish(start_create(name, planned_copies), false);
}

static bool delete_volume(void)
{
    struct sim_volume *volume = any_settled_volume();
    if (!volume)
        return false;
    detach(volume, true);
    return finish(start_delete(volume), false);
}

/* Two snapshots that a forced copy may have taken could not be told apart. */
static bool awaits_a_name(struct sim_volume *volume)
{
    EACH_SNAPSHOT_OF (snapshot, volume)
        if (!*snapshot->name)
            return true;
    return false;
}

/* In either direction. An interrupted copy is mostly given again. */
static bool copy(void)
{
    struct sim_snapshot *snapshot =
        site.lists[1].count ? any_known_snapshot_of(any_volume()) : NULL;
    struct sim_volume *target =
        snapshot ? history_find(1 - snapshot->volume->pool, snapshot->volume->name) : NULL;
    if (!snapshot || (target ? !is_settled(target) || target->count >= MAX_TAKES - 8
                             : snapshot->volume->pool || history.count >= MAX_FAMILY - 4))
        return false;
    if (target && !one_in(6))
        detach(target, true);
    bool force = target && !awaits_a_name(target) && one_in(2),
         may_be_refused = target && (!force || holder_of(target));
    struct job *command = start_copy(snapshot, force);
    finish(command, may_be_refused);
    if (command->rc && !site.is_calm && !one_in(4)) {
        mend_all();
        finish(start_copy(snapshot, force), true);
    }
    return true;
}

static bool read_snapshot(void)
{
    struct sim_snapshot *snapshot = any_snapshot_of(any_volume());
    if (!snapshot)
        return false;
    struct job *command = start_reading((struct reading){
        snapshot, one_in(2), one_in(2), one_in(2) ? any_scale(10 * MS, 2 * SECOND) : 0});
    if (one_in(3)) {
        rest(any_scale(MS, SECOND));
        (one_in(2) ? fault_kill_server : fault_cut_power)(any_server_of(snapshot->volume->pool));
    }
    if (snapshot->existence.is_doubtful || has_rot)
        command_await(command);
    else
        expect_success(command);
    return true;
}

/* Two commands meet over one snapshot, and either may lose. */
static bool race(void)
{
    const char *name = any_free_name();
    struct sim_snapshot *snapshot = any_known_snapshot_of(any_settled_volume());
    if (!snapshot || !name)
        return false;
    unsigned kind = below(4);
    if (kind == 0)
        detach(snapshot->volume, true);
    struct job *first = kind == 0   ? start_rollback(snapshot)
                        : kind == 1 ? start_clone(snapshot, name)
                        : kind == 2 ? start_reading((struct reading){snapshot, true, true, 20 * MS})
                                    : start_take(snapshot->volume, NULL);
    rest(any_scale(10, 30 * MS));
    struct job *second = kind == 3 && one_in(2) ? start_take(snapshot->volume, NULL)
                                                : start_delete_snapshot(snapshot);
    finish(one_in(2) ? first : second, true);
    command_await(first);
    command_await(second);
    return true;
}

static bool attach_any(void)
{
    struct sim_volume *volume = any_volume();
    if (!volume || holder_of(volume))
        return false;
    attach(volume);
    work_a_while();
    return true;
}

static bool detach_any(void)
{
    struct nbdkit *holder = any_holder();
    if (holder)
        (one_in(2) ? holder_kill : holder_stop)(holder);
    return holder;
}

static bool scrub(void)
{
    return finish(command_start((struct job){.verb = SCRUB}), has_rot);
}

static bool repair(void)
{
    return finish(command_start((struct job){.verb = REPAIR}), false);
}

static bool replace(void)
{
    struct job job = {REPLACE, .old = any_server_of(0), .arriving = any_server_of(0)};
    if (job.old == job.arriving)
        return false;
    if (has_rot) /* The good copy may be the one that leaves. */
        disturb();
    return finish(command_start(job), true);
}

static bool list(void)
{
    return !command_await(start_listing(any_server()->pool, false));
}

static bool swap_absence(void)
{
    mend_all();
    work_a_while();
    (one_in(2) ? fault_kill_server : fault_cut_power)(any_server());
    return true;
}

static bool partition(void)
{
    fault_cut(nbdkit_host(below(NBDKIT_HOSTS)), 1 + below((1U << site.count) - 1),
              any_directions());
    work_a_while();
    return true;
}

static bool mend(void)
{
    if (site.is_calm)
        return false;
    mend_all();
    rest(any_scale(MS, 3 * SECOND));
    return true;
}

static bool settle(void)
{
    if (site.is_calm)
        return false;
    audit_settle();
    return true;
}

const struct step SINGLE_STEPS[] = {
    {"take", 24, take},
    {"delete-snapshot", 14, delete_snapshot},
    {"clone", 8, clone_snapshot},
    {"rollback", 9, roll_back},
    {"grow", 4, grow},
    {"create", 1, create},
    {"delete-volume", 3, delete_volume},
    {"copy", 24, copy},
    {"read", 6, read_snapshot},
    {"race", 6, race},
    {"attach", 14, attach_any},
    {"detach", 4, detach_any},
    {"scrub", 2, scrub},
    {"repair", 3, repair},
    {"replace", 3, replace},
    {"list", 3, list},
    {"swap-absence", 6, swap_absence},
    {"partition", 2, partition},
    {"mend", 14, mend},
    {"settle", 4, settle},
    {0},
};
