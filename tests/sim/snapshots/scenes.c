#include "../load.h"
#include "../os/dice.h"
#include "../os/trace.h"
#include "../paths.h"
#include "../pool/disks.h"
#include "../pool/faults.h"
#include "../pool/strikes.h"
#include "audit.h"
#include "cast.h"
#include "commands.h"
#include "layers.h"
#include "readers.h"
#include "steps.h"

/* After which a server no longer excuses damage in what was being written. */
#define SETTLING_TIME (8 * SECOND)

struct scene {
    struct sim_volume *volume;
    struct nbdkit *holder;
};

/* With all well, and a volume that is attached. */
static bool begin(struct scene *scene)
{
    audit_settle();
    scene->volume = any_settled_volume();
    if (!site.is_calm || !scene->volume)
        return false;
    scene->holder = attach(scene->volume);
    if (!scene->holder)
        violation("with all well, a volume cannot be attached: %s", cluster.refusal.text);
    return true;
}

static bool write_at(const struct scene *scene, uint64_t offset, uint64_t length, bool fua)
{
    return !nbdkit_await_order(start_change(
        scene->holder,
        (struct block_request){.op = BLOCK_WRITE, .offset = offset, .length = length, .fua = fua}));
}

static uint64_t any_block(const struct scene *scene)
{
    return below(load_size(scene->holder) / PAGE) * (uint64_t)PAGE;
}

/* Gives NULL if it fails, which needs a fault. */
static struct sim_snapshot *take_and_read(struct sim_volume *volume, const char *name)
{
    struct sim_snapshot *snapshot = &volume->snapshots[volume->count];
    return expect_success(start_take(volume, name)) &&
                   expect_success(start_reading((struct reading){.snapshot = snapshot}))
               ? snapshot
               : NULL;
}

/* Gives a block that has data in a new snapshot. */
static uint64_t freeze_a_block(const struct scene *scene)
{
    uint64_t block = any_block(scene);
    write_at(scene, block, PAGE, false);
    expect_success(start_take(scene->volume, NULL));
    return block;
}

static void crash_everything(const struct scene *scene)
{
    void (*crash)(struct sim_server * server) = one_in(3) ? fault_kill_server : fault_cut_power;
    holder_kill(scene->holder);
    EACH_SERVER (server)
        crash(server);
}

static bool overtake_the_map(void)
{
    struct scene scene;
    if (!begin(&scene))
        return false;
    uint64_t block = freeze_a_block(&scene);
    load_burst(4);
    if (one_in(2))
        write_at(&scene, block, PAGE, false);
    if (write_at(&scene, block, one_in(2) ? PAGE : CELL, true))
        paths_log("all crash right after FUA over a parent");
    crash_everything(&scene);
    audit_settle();
    audit_head(scene.volume);
    return true;
}

static bool copy_up_twice(void)
{
    struct scene scene;
    if (!begin(&scene))
        return false;
    uint64_t block = freeze_a_block(&scene);
    struct block_request part = {.op = BLOCK_WRITE, .offset = block, .length = CELL};
    struct order *first = start_change(scene.holder, part);
    part.offset += PAGE / 2;
    part.op = one_in(3) ? BLOCK_ZERO : BLOCK_WRITE;
    struct order *second = start_change(scene.holder, part);
    if (!nbdkit_await_order(first) && !nbdkit_await_order(second) &&
        !scene.holder->options.cache_size)
        paths_log("two partial writes copy up one block");
    audit_head(scene.volume);
    return true;
}

static bool trim_over_a_parent(void)
{
    struct scene scene;
    if (!begin(&scene))
        return false;
    struct block_request trim = {
        .op = BLOCK_TRIM, .offset = freeze_a_block(&scene), .length = PAGE, .fua = one_in(2)};
    if (!nbdkit_await_order(start_change(scene.holder, trim)))
        paths_log("a trim hides a parent's block");
    if (one_in(2)) {
        crash_everything(&scene);
        audit_settle();
    }
    audit_head(scene.volume);
    return true;
}

/* The snapshot must have writes that are only in the holder's cache, or in its backlog. */
static bool cut_across_unflushed_data(void)
{
    struct scene scene;
    if (!begin(&scene))
        return false;
    const struct stack_options *options = &scene.holder->options;
    struct sim_server *server = any_server_with_copy(scene.volume);
    bool cuts_power = !options->write_back;
    write_at(&scene, any_block(&scene), PAGE, false);
    if (cuts_power)
        fault_cut_power(server);
    struct job *command = start_take(scene.volume, NULL);
    rest(any_scale(10, 50 * MS));
    mend_server(server);
    if (expect_success(command) && (options->write_back || options->retain_size))
        paths_log(cuts_power ? "retained data crosses a cut" : "write-back data crosses a cut");
    return true;
}

static bool cut_some_copies(void)
{
    struct scene scene;
    if (planned_copies < 2 || !begin(&scene) || scene.volume->pool)
        return false;
    struct sim_server *first = any_server_with_copy(scene.volume);
    const struct inode *heads[MAX_SERVERS] = {0};
    EACH_SERVER (server)
        heads[server - site.servers] = layers_head(server, scene.volume);
    load_burst(6);
    struct job *command = start_take(scene.volume, NULL);
    while (command->process->alive &&
           layers_head(first, scene.volume) == heads[first - site.servers])
        await_milestone(AT_OPERATION, 1, now + SECOND);
    if (one_in(4))
        fault_cut_power(first);
    bool has_missed = false;
    EACH_SERVER (server)
        if (layers_has_copy(server, scene.volume) &&
            layers_head(server, scene.volume) == heads[server - site.servers]) {
            (one_in(2) ? fault_kill_server : fault_cut_power)(server);
            has_missed = true;
        }
    if (has_missed)
        paths_log("a cut reaches only some copies");
    if (one_in(2))
        holder_kill(scene.holder);
    expect_success(command);
    return true;
}

static bool merge_over_rot(void)
{
    struct scene scene;
    if (!begin(&scene) || scene.volume->pool)
        return false;
    struct sim_snapshot *snapshots[3];
    for (size_t i = 0; i < COUNT_OF(snapshots); i++) {
        work_a_while();
        write_at(&scene, any_block(&scene), PAGE, false);
        snapshots[i] = take_and_read(scene.volume, NULL);
    }
    rest(SETTLING_TIME);
    struct sim_server *server = any_server_with_copy(scene.volume);
    unsigned before = layers_count(server);
    has_rot = layers_rot(server);
    EACH_VOLUME (volume) { /* One that came from the other pool may have fewer copies. */
        struct label label;
        if (has_rot && disks_newest_label(&volume->id, NULL, &label) && label.shape.copies < 2)
            disturb();
    }
    for (size_t i = 0, first = below(2); i < 2; i++) {
        struct job *command = start_delete_snapshot(snapshots[(first + i) % 2]);
        if (one_in(4))
            maybe_strike(command, 300);
        expect_success(command);
    }
    rest(2 * SECOND);
    if (has_rot && layers_count(server) < before)
        paths_log("a merge passes over rot");
    command_await(start_reading((struct reading){.snapshot = snapshots[2], .each_copy = true}));
    return true;
}

/* It needs no operator to catch up. */
static bool miss_everything(void)
{
    struct scene scene;
    if (planned_copies < 2 || site.lists[0].count < 3 || !begin(&scene) || scene.volume->pool)
        return false;
    struct sim_snapshot *old = take_and_read(scene.volume, NULL);
    struct sim_server *absent = any_server_with_copy(scene.volume);
    work_a_while();
    struct sim_snapshot *doomed = take_and_read(scene.volume, NULL);
    work_a_while();
    (one_in(2) ? fault_kill_server : fault_cut_power)(absent);
    work_a_while();
    struct sim_snapshot *missed = take_and_read(scene.volume, NULL);
    bool has_missed_all = missed && !command_await(start_delete_snapshot(doomed));
    if (has_missed_all && one_in(2) && take_and_read(scene.volume, doomed->name))
        paths_log("a snapshot's name is used again");
    detach(scene.volume, false);
    has_missed_all &= !command_await(start_rollback(missed && one_in(2) ? missed : old));
    scene.holder = attach(scene.volume);
    work_a_while();
    mend_server(absent);
    if (!has_missed_all || !scene.holder)
        return true;
    await_clean(scene.holder);
    paths_log("a copy has missed a take, a delete and a rollback");
    return true;
}

static bool has_no_copy(const struct sim_server *server)
{
    EACH_VOLUME (volume)
        if (layers_has_copy(server, volume))
            return false;
    return true;
}

static struct sim_volume *clone_and_write(struct sim_snapshot *snapshot)
{
    const char *name = any_free_name();
    if (!name)
        return NULL;
    expect_success(start_clone(snapshot, name));
    struct sim_volume *clone = history_find(0, name);
    attach(clone);
    work_a_while();
    if (one_in(2))
        detach(clone, false);
    return clone;
}

/* Only the first volume is used, since others may rightly hold equal blocks. */
static bool rebuild_clones(void)
{
    struct scene scene;
    if (history.count > 1 || site.lists[0].count <= planned_copies || !begin(&scene))
        return false;
    freeze_a_block(&scene);
    struct sim_snapshot *parent = take_and_read(scene.volume, NULL);
    clone_and_write(parent);
    clone_and_write(parent);
    if (one_in(2)) {
        detach(scene.volume, false);
        expect_success(one_in(2) ? start_delete(scene.volume) : start_delete_snapshot(parent));
    }
    struct job job = {REPLACE, .old = any_server_with_copy(any_volume())};
    EACH_SERVER (server)
        if (!server->pool && has_no_copy(server))
            job.arriving = server;
    if (!job.arriving)
        return true;
    load_burst(0);
    rest(SECOND);
    bool is_checked = layers_are_shared();
    expect_success(command_start(job));
    rest(2 * SECOND);
    if (is_checked && !layers_are_shared())
        violation("clones do not share their blocks after pool replace");
    if (is_checked)
        paths_log("two clones rebuild one ancestor");
    return true;
}

static bool return_with_a_deleted_volume(void)
{
    struct scene scene;
    if (planned_copies < 2 || site.lists[0].count < 3 || !begin(&scene) || scene.volume->pool)
        return false;
    const char *name = scene.volume->name;
    struct sim_server *absent = any_server_with_copy(scene.volume);
    freeze_a_block(&scene);
    detach(scene.volume, false);
    fault_cut_power(absent);
    if (command_await(start_delete(scene.volume)))
        return true;
    if (one_in(2) && !history_find(1, name) && any_free_name() &&
        !command_await(start_create(name, 2)) && take_and_read(history_find(0, name), NULL))
        paths_log("a volume's name is used again");
    mend_all();
    expect_success(start_listing(0, false));
    paths_log("a server returns with a deleted volume's layers");
    return true;
}

static bool delete_in_a_full_pool(void)
{
    struct scene scene;
    if (!begin(&scene))
        return false;
    freeze_a_block(&scene);
    struct sim_snapshot *snapshot = any_snapshot_of(scene.volume);
    detach(scene.volume, false);
    rest(61 * SECOND); /* Each server takes its reserve again, if that was spent. */
    if (one_in(2))
        attach(scene.volume);
    EACH_SERVER (server)
        fault_fill_disk(server);
    struct job *command = start_delete_snapshot(snapshot);
    if (command_await(command))
        violation("in a full pool, a snapshot cannot be deleted: %s", command->err.text);
    paths_log("a snapshot is deleted in a full pool");
    return true;
}

static bool delete_under_a_reader(void)
{
    struct scene scene;
    if (!begin(&scene))
        return false;
    struct sim_snapshot *snapshot = take_and_read(scene.volume, NULL);
    struct job *reading =
        start_reading((struct reading){.snapshot = snapshot, .duration = 4 * SECOND});
    AWAIT(snapshot->reader, 10 * SECOND);
    work_a_while();
    struct sim_snapshot *other = any_snapshot_of(scene.volume);
    if (other != snapshot)
        expect_success(start_delete_snapshot(other));
    if (command_await(start_delete_snapshot(snapshot)))
        paths_log("a reader keeps its snapshot");
    expect_success(reading);
    return true;
}

static bool copy_onto_new_writes(void)
{
    struct scene scene, there;
    if (!site.lists[1].count || history.count >= MAX_FAMILY - 4 || !begin(&scene) ||
        scene.volume->pool)
        return false;
    there.volume = history_find(1, scene.volume->name);
    if (there.volume && there.volume->count >= MAX_TAKES - 8)
        return false;
    if (there.volume)
        detach(there.volume, false);
    expect_success(start_copy(take_and_read(scene.volume, NULL), there.volume));
    audit_settle();
    there.volume = history_find(1, scene.volume->name);
    there.holder = attach(there.volume);
    there.volume->era->has_new_writes = write_at(&there, any_block(&there), PAGE, true);
    detach(there.volume, true);
    work_a_while();
    struct sim_snapshot *newer = take_and_read(scene.volume, NULL);
    command_await(start_copy(newer, false));
    audit_settle();
    struct sim_snapshot *keeper = &there.volume->snapshots[there.volume->count];
    expect_success(start_copy(newer, true));
    if (!*keeper->name)
        violation("volume copy --force keeps no snapshot of what it replaces");
    paths_log("a forced copy keeps its target's writes");
    return true;
}

const struct step SCENES[] = {
    {"overtake-the-map", 2, overtake_the_map},
    {"copy-up-twice", 1, copy_up_twice},
    {"trim-over-a-parent", 1, trim_over_a_parent},
    {"cut-across-unflushed-data", 2, cut_across_unflushed_data},
    {"cut-some-copies", 3, cut_some_copies},
    {"merge-over-rot", 3, merge_over_rot},
    {"miss-everything", 4, miss_everything},
    {"rebuild-clones", 3, rebuild_clones},
    {"return-with-a-deleted-volume", 2, return_with_a_deleted_volume},
    {"delete-in-a-full-pool", 1, delete_in_a_full_pool},
    {"delete-under-a-reader", 1, delete_under_a_reader},
    {"copy-onto-new-writes", 3, copy_onto_new_writes},
    {0},
};
