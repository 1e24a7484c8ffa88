#include "audit.h"

#include "../os/dice.h"
#include "../os/trace.h"
#include "../paths.h"
#include "../pool/faults.h"
#include "../pool/recovery.h"
#include "cast.h"
#include "commands.h"
#include "layers.h"
#include "readers.h"
#include "volume/commands.h"
#include "volume/report.h"

/* In which servers free what is no longer needed. */
#define TIDYING_TIME (5 * SECOND)
/* For which they keep an interrupted copy, and what the relatives of a moved clone may share. */
#define KEEPING_TIME (SECOND * 3600 * 24 * 8)

bool has_rot;

static void check_all_clean(struct census *census)
{
    for (size_t i = 0; i < census->count; i++)
        if (volume_exists(census->volumes[i]) &&
            volume_health(census, census->volumes[i]) != HEALTH_CLEAN)
            violation("no recovery: %s is not clean after pool repair", census->volumes[i]->name);
}

static int scrub_and_repair(const struct job *command, struct census *census, struct error *err)
{
    (void)command;
    return pool_scrub(census, true, err);
}

static void heal(void)
{
    struct job *scrub =
        command_start((struct job){OTHER, .title = "pool scrub --repair", .run = scrub_and_repair});
    has_rot = !expect_success(scrub);
    paths_log(has_rot ? "rot has cost a block" : "a scrub leaves no rot");
}

static bool has_doubts(void)
{
    EACH_VOLUME (volume) {
        if (!is_settled(volume))
            return true;
        EACH_SNAPSHOT_OF (snapshot, volume)
            if (snapshot->existence.is_doubtful)
                return true;
    }
    return false;
}

void audit_settle(void)
{
    if (site.is_calm && !has_doubts() && !has_rot)
        return;
    recovery_end_faults();
    for (unsigned pool = 0; pool < POOLS_AT_MOST && site.lists[pool].count; pool++) {
        command_must_succeed((struct job){REPAIR, .pool = pool});
        command_must_succeed((struct job){LIST, .pool = pool, .inspect = check_all_clean});
        struct job *listing = start_listing(pool, true);
        if (command_await(listing))
            violation("no recovery: volume list fails: %s", listing->err.text);
    }
    EACH_HOLDER (holder) /* One that was cut off may not know that its era has ended. */
        if (!volume_of(holder))
            holder_stop(holder);
    if (has_rot)
        heal();
    site.is_calm = !has_rot;
}

void audit_snapshots(struct sim_volume *volume)
{
    EACH_SNAPSHOT_OF (snapshot, volume)
        if (!snapshot->picture->is_seen)
            expect_success(start_reading((struct reading){.snapshot = snapshot}));
    EACH_SNAPSHOT_OF (snapshot, volume)
        expect_success(start_reading((struct reading){snapshot, true, true, 0}));
}

void audit_head(struct sim_volume *volume)
{
    struct nbdkit *running = holder_of(volume), *holder = running ? running : attach(volume);
    struct error err;
    if (!holder)
        violation("no recovery: a clean volume cannot be attached: %s", cluster.refusal.text);
    if (holder_check(holder, &err) && !has_rot)
        violation("no recovery: with all well, a request fails: %s", err.text);
    await_clean(holder);
    if (!running)
        holder_stop(holder);
}

static void cut_all_power(void)
{
    EACH_HOLDER (holder)
        holder_kill(holder);
    EACH_SERVER (server)
        server_cut_power(server);
    mend_all();
    rest((cluster.plan.lease_ms + cluster.plan.timeout_ms) * MS);
}

static void must_succeed(struct job *command)
{
    if (command_await(command))
        violation("with all well, %s fails: %s", command->title, command->err.text);
}

static void delete_everything(void)
{
    struct sim_volume *survivor = any_volume();
    EACH_VOLUME (volume)
        if (volume != survivor)
            must_succeed(start_delete(volume));
    if (survivor && one_in(2)) {
        for (struct sim_snapshot *snapshot; (snapshot = any_snapshot_of(survivor));)
            must_succeed(start_delete_snapshot(snapshot));
        rest(TIDYING_TIME);
        if (history.may_keep_layers && !layers_are_pruned())
            rest(KEEPING_TIME);
        if (!layers_are_pruned())
            violation("room is leaked: a block that a deleted snapshot had is still kept");
        audit_head(survivor);
    }
    if (survivor)
        must_succeed(start_delete(survivor));
    rest(TIDYING_TIME);
    layers_check_all_gone();
}

void audit_everything(void)
{
    audit_settle();
    TRACE("the audit begins");
    if (one_in(3))
        cut_all_power();
    EACH_HOLDER (holder) {
        audit_head(volume_of(holder));
        holder_stop(holder);
    }
    EACH_VOLUME (volume) {
        audit_head(volume);
        audit_snapshots(volume);
    }
    delete_everything();
}
