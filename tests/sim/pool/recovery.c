#include "recovery.h"

#include "../os/dice.h"
#include "../os/trace.h"
#include "../paths.h"
#include "disks.h"
#include "faults.h"
#include "holder.h"
#include "ledger.h"
#include "volume/report.h"

static void check_all_clean(struct census *census)
{
    ledger_close_doubts(census);
    for (size_t i = 0; i < census->count; i++)
        if (volume_exists(census->volumes[i]) &&
            volume_health(census, census->volumes[i]) != HEALTH_CLEAN)
            violation("no recovery: %s is not clean after pool repair", census->volumes[i]->name);
}

/* A create or rename that was cut short may have reached only a server that a later one missed.
 * The product then asks the operator to choose by id. */
static void part_namesakes(void)
{
    EACH_ACCOUNT (account)
        EACH_ACCOUNT (other) {
            if (other <= account || other->names != account->names)
                continue;
            paths_log("the operator deletes a namesake");
            EACH_HOLDER (holder)
                holder_stop(holder);
            command_must_succeed((struct job){DELETE, .name = id_format(&other->id).text});
        }
}

/* Long enough for what was held up in the network to arrive, and for its effects to end. */
static void await_quiet(void)
{
    rest(SECOND + (cluster.plan.lease_ms + cluster.plan.timeout_ms) * MS);
    EACH_HOLDER (holder)
        if (is_serving(holder))
            holder_report_losses(holder);
    rest(SECOND);
}

void recovery_end_faults(void)
{
    TRACE("the faults end");
    mend_all();
    if (!site.is_calm)
        await_quiet();
    EACH_HOLDER (holder)
        if (holder->deposed || !holder->serving || holder_is_left_behind(holder) ||
            holder_is_shut_out(holder))
            holder_stop(holder);
}

void recovery_repair(void)
{
    recovery_end_faults();
    command_must_succeed((struct job){.verb = REPAIR});
    command_must_succeed((struct job){LIST, .inspect = check_all_clean});
    EACH_HOLDER (
        holder) /* One that was cut off for longer than its lease may have lost its volume. */
        if (ledger_is_deleted(&holder->options.target.volume))
            holder_stop(holder);
    part_namesakes();
    rest(SECOND); /* The servers empty their trash. */
    disks_check_no_leaks();
    site.is_calm = true;
}

static void check_contents(struct nbdkit *holder)
{
    struct error err;
    if (holder_check(holder, &err))
        violation("no recovery: with all well, a request fails: %s", err.text);
}

static void attach_and_check(const struct account *account)
{
    struct nbdkit *holder = holder_start(account_name(account), false);
    nbdkit_await_start(holder);
    if (!holder->serving)
        violation("no recovery: a clean volume cannot be attached: %s", cluster.refusal.text);
    if (!id_equal(&holder->options.target.volume, &account->id))
        violation("the name %s leads to another volume", account_name(account));
    check_contents(holder);
    holder_stop(holder);
    disks_check_copies_equal(&account->id);
}

void recovery_audit(void)
{
    TRACE("the audit begins");
    bool cuts_power = one_in(2);
    EACH_HOLDER (holder) {
        check_contents(holder);
        (cuts_power ? holder_kill : holder_stop)(holder);
    }
    if (cuts_power) {
        EACH_SERVER (server)
            server_cut_power(server);
        mend_all();
        command_must_succeed((struct job){LIST, .inspect = ledger_check});
    }
    rest(100 * MS);
    EACH_ACCOUNT (account)
        attach_and_check(account);
}
