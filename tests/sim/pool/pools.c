/* The schedules of pools: commands are cut short, race, and miss servers, beside a load.
 *
 *     prepare    a pool with volumes that hold data, and work for the swept command
 *     sweep      that command, with the fault and at the step that the seed stands for
 *     wander     further commands and faults, by chance
 *     recover    pool repair, and an audit */
#include "../load.h"
#include "../os/dice.h"
#include "../os/trace.h"
#include "../paths.h"
#include "../repertoire.h"
#include "choices.h"
#include "disks.h"
#include "faults.h"
#include "holder.h"
#include "pool/pool.h"
#include "recovery.h"
#include "sweep.h"

enum { LAST_STEP = 400 /* That is struck by chance. */ };

static const struct sweep SWEEP = {
    .subjects = LIST, .names = VERB_NAMES, .faults = FILL_DISK + 1, .steps = 768};

static bool give(enum verb verb)
{
    const struct account *account = any_account();
    if ((!account && verb != CREATE) || (verb == REPLACE && site.count < 2))
        return false;
    struct job *command = command_start(choose_command(verb, account));
    maybe_strike(command, LAST_STEP);
    command_await(command);
    return true;
}

static bool create(void)
{
    return give(CREATE);
}

static bool change_name(void)
{
    return give(one_in(3) ? DELETE : RENAME);
}

static bool change_members(void)
{
    return give((enum verb)(GROW + below(LIST - GROW)));
}

/* Commands that give out the same name. With nothing wrong, exactly one must win. */
static bool race_for_a_name(void)
{
    const struct account *account = any_account();
    struct job first = choose_command(CREATE, NULL);
    if (ledger_may_have_name(first.new_name))
        return false;
    struct job second = choose_command(account && one_in(3) ? RENAME : CREATE, account);
    second.new_name = first.new_name;
    struct job *a = command_start(first);
    rest(any_scale(1, 10 * MS));
    struct job *b = command_start(second);
    maybe_strike(one_in(2) ? a : b, LAST_STEP);
    int failures = (command_await(a) != 0) + (command_await(b) != 0);
    if (failures == 2 && site.is_calm)
        violation("of racing commands none wins: %s", a->err.text);
    return true;
}

/* Two commands for one volume, or one and an attach. */
static bool race_for_a_volume(void)
{
    const struct account *account = any_account();
    if (!account)
        return false;
    struct job first =
        choose_command((enum verb)ONE_OF(CREATE, DELETE, RENAME, SET_COPIES), account);
    struct job second =
        choose_command((enum verb)ONE_OF(DELETE, GROW, REPAIR, REPAIR, SCRUB), account);
    if (first.new_name && ledger_may_have_name(first.new_name))
        return false; /* The ledger could not tell which volume the second means. */
    struct job *a = command_start(first), *b = NULL;
    rest(any_scale(1, 20 * MS));
    if (one_in(3))
        holder_start(any_name_of(account), false);
    else
        b = command_start(second);
    maybe_strike(a, LAST_STEP);
    command_await(a);
    if (b)
        command_await(b);
    return true;
}

static bool attach(void)
{
    struct nbdkit *holder = holder_start(VOLUME_NAMES[below(NAMES)], false);
    if (!holder)
        return false;
    nbdkit_await_start(holder);
    load_burst(12);
    rest(any_scale(10 * MS, 2 * SECOND));
    return true;
}

static bool detach(void)
{
    struct nbdkit *holder = any_holder();
    if (holder)
        (one_in(2) ? holder_kill : holder_stop)(holder);
    return holder;
}

/* One server comes back and another goes, so that successive commands see different ones. */
static bool swap_absence(void)
{
    mend_all();
    (one_in(2) ? fault_kill_server : fault_cut_power)(any_server());
    return true;
}

/* The end of one command reaches a single server, which then misses the next. */
static bool reach_one_server(void)
{
    const struct account *account = any_account();
    struct sim_server *reached = any_server();
    if (!account || site.count < 3)
        return false;
    mend_all();
    while (detach())
        continue;
    struct job *first =
        command_start(choose_command((enum verb)ONE_OF(CREATE, DELETE, RENAME), account));
    await_step(1 + below(first->verb == CREATE ? 60 * site.count : 30 * site.count));
    fault_cut(first->process->host, ~server_bit(reached), REQUESTS);
    rest(100 * MS);
    if (one_in(2))
        command_kill(first);
    command_await(first);
    EACH_SERVER (server) /* So that what the cut has held back is lost. */
        fault_kill_server(server);
    mend_all();
    fault_kill_server(reached);
    if (one_in(2))
        command_await(command_start(choose_command((enum verb)ONE_OF(CREATE, RENAME), account)));
    else if (holder_start(any_name_of(account), false))
        rest(3 * SECOND);
    return true;
}

static bool reach_capacity(void)
{
    struct sim_server *server = any_server();
    if (server->capacity)
        fault_reach_capacity(server);
    return server->capacity;
}

/* Deletes and restarts must work there. */
static bool restart_when_full(void)
{
    struct sim_server *server = any_server();
    fault_fill_disk(server);
    fault_kill_server(server);
    server_start(server);
    return true;
}

static bool list(void)
{
    command_await(command_start((struct job){LIST, .inspect = ledger_check}));
    return true;
}

static bool recover(void)
{
    if (site.is_calm)
        return false;
    recovery_repair();
    return true;
}

static const struct step STEPS[] = {
    {"create", 10, create},
    {"delete-or-rename", 16, change_name},
    {"change-members", 16, change_members},
    {"race-for-a-name", 6, race_for_a_name},
    {"race-for-a-volume", 6, race_for_a_volume},
    {"attach", 12, attach},
    {"detach", 5, detach},
    {"swap-absence", 14, swap_absence},
    {"reach-one-server", 12, reach_one_server},
    {"reach-capacity", 3, reach_capacity},
    {"restart-when-full", 2, restart_when_full},
    {"list", 5, list},
    {"recover", 4, recover},
    {0},
};
static const struct step *const TABLES[] = {STEPS, NULL};

static const struct path PATHS[] = {
    {"a name is in use", "exists already"},
    {"a name lacks a majority", "a name needs over half"},
    {"a rename is left in doubt", "may have either name"},
    {"a namesake is deleted", "deletes a namesake"},
    {"an attached volume is refused", "detach it there first"},
    {"a delete misses a server", "frees any room there"},
    {"a dead holder is waited out", "waiting for its last holder"},
    {"a pool is at its capacity", "full at its --capacity"},
    {"a member is dropped", "is faulty"},
    {"a member is brought back", "bringing back the"},
    {"a copy is added", "putting a copy"},
    {"a witness is added", "putting a witness"},
    {"a witness becomes a copy", "making the witness"},
    {"a copy becomes a witness", "making the copy"},
    {"a member is taken away", "taking away the"},
    {"a replacement ends", "has replaced"},
    {"a volume grows", "the export has grown"},
    {0},
};

static struct nbdkit *attach_and_write(const struct account *account)
{
    struct nbdkit *holder = holder_start(account_name(account), false);
    nbdkit_await_start(holder);
    if (!holder->serving)
        violation("a new volume cannot be attached: %s", cluster.refusal.text);
    load_burst(12);
    rest(100 * MS);
    return holder;
}

static struct sim_server *any_server_with(const struct id *volume)
{
    struct sim_server *server = any_server();
    struct label label;
    return disks_read_label(server->host, volume, &label) ? server : any_server_with(volume);
}

/* Gives the volume that the swept command is for. */
static const struct account *prepare(enum verb verb, bool is_attached)
{
    ledger_reset();
    servers_begin((unsigned)(verb == REPLACE                        ? ONE_OF(3, 4, 4)
                             : verb == SET_COPIES || verb == REPAIR ? ONE_OF(2, 3, 3, 4)
                                                                    : ONE_OF(1, 2, 3, 3, 3, 4)));
    site.servers[site.count - 1].is_witness = site.count > 2 && verb != REPLACE && one_in(4);
    EACH_SERVER (server)
        server->capacity = one_in(2) ? MIN_POOL_CAPACITY : 0;
    servers_await_start();
    command_must_succeed(choose_command(CREATE, NULL));
    const struct account *account = any_account();
    struct nbdkit *holder = attach_and_write(account);
    if (verb == REPAIR) { /* It needs something to do. */
        fault_kill_server(any_server_with(&account->id));
        load_burst(12);
        rest(100 * MS);
    }
    if (!is_attached)
        (one_in(3) ? holder_kill : holder_stop)(holder);
    mend_all();
    return account;
}

static void direct(uint64_t seed)
{
    struct strike strike = sweep_strike(&SWEEP, seed);
    enum verb verb = (enum verb)strike.subject;
    const struct account *account = prepare(verb, strike.is_attached);
    struct job *command = command_start(choose_command(verb, account));
    unsigned steps = await_step(strike.step);
    sweep_count(&SWEEP, &strike, steps);
    dice_seed(~seed);
    if (steps == strike.step)
        strike_now(strike.fault, command);
    bool is_refused = strike.is_attached && (verb == DELETE || verb == RENAME);
    if (command_await(command) && site.is_calm && !is_refused &&
        !strstr(command->err.text, "too few servers"))
        violation("with all well, %s fails: %s", VERB_NAMES[verb], command->err.text);

    repertoire_choose(TABLES);
    for (unsigned left = steps == strike.step && one_in(2) ? 0 : 2 + below(9); left; left--)
        repertoire_take_step();
    recovery_repair();
    recovery_audit();
}

static bool report(void)
{
    return sweep_report(&SWEEP);
}

static uint64_t opening(uint64_t seed)
{
    return sweep_opening(&SWEEP, seed);
}

const struct family POOLS = {"pools", direct, TABLES, PATHS, report, opening};
