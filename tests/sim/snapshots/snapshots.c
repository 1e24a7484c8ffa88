/* The schedules of snapshots.
 *
 *     prepare    a volume with a few snapshots, and work for the swept command
 *     sweep      that command, with the fault and at the step that the seed stands for
 *     wander     further commands, faults and scenes, by chance
 *     audit      repair, read everything on each copy, and delete it all
 *
 * Even seeds share their openings, as sweep.h says. Each odd seed has one of its own. */
#include "../os/dice.h"
#include "../os/trace.h"
#include "../paths.h"
#include "../pool/faults.h"
#include "../pool/ledger.h"
#include "../pool/sweep.h"
#include "../repertoire.h"
#include "audit.h"
#include "cast.h"
#include "commands.h"
#include "layers.h"
#include "steps.h"

enum subject {
    TAKE,
    MERGE,
    CLONE,
    ROLLBACK,
    UNLINK,
    CATCH_UP,
    REBUILD,
    FIRST_COPY,
    NEXT_COPY,
    SUBJECTS
};

static const char *const SUBJECT_NAMES[SUBJECTS] = {
    "take",     "delete and merge", "clone",      "rollback",  "delete of a volume",
    "catch-up", "pool replace",     "first copy", "later copy"};

static const unsigned SUBJECT_STEPS[SUBJECTS] = {640, 512, 640, 640, 256, 1024, 1024, 1024, 1024};

static const struct sweep SWEEP = {SUBJECTS, SUBJECT_NAMES, FAIL_SYNC + 1, 1024, SUBJECT_STEPS};

static const struct step *const TABLES[] = {SINGLE_STEPS, SCENES, NULL};

#define SEEN(words)                                                                                \
    {                                                                                              \
        words, words                                                                               \
    }

static const struct path PATHS[] = {
    SEEN("a power cut comes between data and its map"),
    SEEN("a kill comes between data and its map"),
    SEEN("all crash right after FUA over a parent"),
    SEEN("two partial writes copy up one block"),
    SEEN("a trim hides a parent's block"),
    SEEN("a power cut tears a map"),
    SEEN("a power cut tears a manifest"),
    SEEN("a power cut tears the catalog"),
    SEEN("a power cut may undo an exchange"),
    SEEN("a merge passes over rot"),
    SEEN("a scrub leaves no rot"),
    SEEN("rot has cost a block"),
    SEEN("a cut reaches only some copies"),
    SEEN("retained data crosses a cut"),
    SEEN("write-back data crosses a cut"),
    SEEN("an unfinished rollback holds"),
    SEEN("an unfinished rollback is undone"),
    SEEN("a copy has missed a take, a delete and a rollback"),
    SEEN("two clones rebuild one ancestor"),
    SEEN("a server returns with a deleted volume's layers"),
    SEEN("a snapshot's name is used again"),
    SEEN("a volume's name is used again"),
    SEEN("a snapshot is deleted in a full pool"),
    SEEN("a reader keeps its snapshot"),
    SEEN("a forced copy keeps its target's writes"),
    SEEN("a list of changes is checked"),
    {0},
};

/* In blocks. The wider ones straddle the sectors of the sums, and then those of a map. */
static void plan_windows(void)
{
    static const uint64_t LAYOUTS[][WINDOWS] = {
        {0, 4, 8, 12, 16}, {0, 17, 62, 126, 254}, {0, 3774, 4030, 7806, 8062}};
    const uint64_t *layout = LAYOUTS[ONE_OF(0, 0, 0, 0, 1, 1, 1, 2)];
    for (size_t i = 0; i < WINDOWS; i++)
        cluster.plan.windows[i] = layout[i] * PAGE;
}

static void build_pools(enum subject subject)
{
    ledger_reset();
    history_reset();
    has_rot = false;
    unsigned count = (unsigned)(subject == REBUILD    ? ONE_OF(3, 3, 4)
                                : subject == CATCH_UP ? ONE_OF(2, 3, 3)
                                                      : ONE_OF(1, 2, 3, 3, 3));
    servers_begin(count);
    layers_begin();
    planned_copies = count == 1 ? 1
                                : (uint32_t)ONE_OF(2, 2, 2, 2, 2, subject == CATCH_UP ? 2 : 1,
                                                   count - (subject == REBUILD));
    planned_copies = (uint32_t)min_u64(planned_copies, 3);
    for (int64_t left = subject >= FIRST_COPY || one_in(6) ? ONE_OF(1, 1, 2) : 0; left; left--)
        servers_add(1);
    plan_windows();
    servers_await_start();
}

static struct sim_snapshot *add_snapshot(struct sim_volume *volume)
{
    work_a_while();
    expect_success(start_take(volume, NULL));
    return &volume->snapshots[volume->count - 1];
}

static void miss_some_changes(struct sim_volume *volume)
{
    fault_kill_server(any_server_with_copy(volume));
    add_snapshot(volume);
    command_await(start_delete_snapshot(any_snapshot_of(volume)));
    add_snapshot(volume);
    work_a_while();
}

static struct job *start_replace(const struct sim_volume *volume)
{
    struct job job = {REPLACE, .old = any_server_with_copy(volume)};
    EACH_SERVER (server)
        if (!server->pool && !layers_has_copy(server, volume))
            job.arriving = server;
    return command_start(job);
}

static struct job *start_subject(enum subject subject, bool is_attached)
{
    expect_success(start_create("db", planned_copies));
    struct sim_volume *volume = history_find(0, "db");
    if (!attach(volume))
        violation("a new volume cannot be attached: %s", cluster.refusal.text);
    for (unsigned left = (subject != TAKE) + (subject == MERGE) + below(2); left; left--)
        add_snapshot(volume);
    work_a_while();
    struct sim_snapshot *snapshot = any_known_snapshot_of(volume);
    if (subject == MERGE && one_in(2))
        expect_success(start_delete_snapshot(snapshot));
    if (subject == NEXT_COPY) {
        expect_success(start_copy(snapshot, false));
        snapshot = add_snapshot(volume);
        while (any_known_snapshot_of(volume) != snapshot)
            continue;
    }
    if (subject == CATCH_UP)
        miss_some_changes(volume);
    /* These two need it detached, so their other case follows a holder's death. */
    if (is_attached && (subject == ROLLBACK || subject == UNLINK))
        holder_kill(holder_of(volume));
    else if (!is_attached)
        detach(volume, true);
    mend_all();
    switch (subject) {
    case TAKE:
        return start_take(volume, NULL);
    case MERGE:
        return start_delete_snapshot(any_snapshot_of(volume));
    case CLONE:
        return start_clone(snapshot, "vm1");
    case ROLLBACK:
        return start_rollback(snapshot);
    case UNLINK:
        return start_delete(volume);
    case CATCH_UP:
        return command_start((struct job){.verb = REPAIR});
    case REBUILD:
        return start_replace(volume);
    default:
        return start_copy(snapshot, false);
    }
}

static void direct(uint64_t seed)
{
    struct strike strike = sweep_strike(&SWEEP, seed / 2);
    build_pools((enum subject)strike.subject);
    struct job *command = start_subject((enum subject)strike.subject, strike.is_attached);
    unsigned steps = await_step(strike.step);
    sweep_count(&SWEEP, &strike, steps);
    dice_seed(~seed);
    if (steps == strike.step)
        strike_now(strike.fault, command);
    expect_success(command);

    repertoire_choose(TABLES);
    for (unsigned left = steps == strike.step && one_in(3) ? 0 : 2 + below(8); left; left--)
        repertoire_take_step();
    audit_everything();
}

static bool report(void)
{
    return sweep_report(&SWEEP);
}

static uint64_t opening(uint64_t seed)
{
    return seed % 2 ? seed << 32 : sweep_opening(&SWEEP, seed / 2);
}

const struct family SNAPSHOTS = {"snapshots", direct, TABLES, PATHS, report, opening};
