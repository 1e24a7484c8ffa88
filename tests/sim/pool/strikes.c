#include "strikes.h"

#include "../load.h"
#include "../os/dice.h"
#include "faults.h"
#include "holder.h"

static void apply_fault(enum fault fault, struct job *command, struct sim_server *server)
{
    struct nbdkit *holder = any_holder();
    if (fault == SILENCE_CLIENT)
        for (unsigned i = 0; i < site.count; i++)
            fault_cut(command->process->host, 1U << i, BOTH_WAYS);
    disturb();
    if (fault == KILL_HOLDER && holder)
        holder_kill(holder);
    else if (fault == KILL_SERVER)
        fault_kill_server(server);
    else if (fault == FILL_DISK)
        fault_fill_disk(server);
    else if (fault == ISOLATE_SERVER)
        fault_isolate(server, any_directions());
    else if (fault == FAIL_SYNC)
        fault_fail_sync(server);
    else if (fault == PAUSE_SERVER)
        fault_pause_server(server);
    else if (fault != CUT_POWER)
        command_kill(command);
    else if (!one_in(4))
        fault_cut_power(server);
    else
        EACH_SERVER (each)
            fault_cut_power(each);
}

unsigned await_step(unsigned step)
{
    load_burst(6);
    return step - await_milestone(AT_OPERATION, step, now + 300 * SECOND);
}

void strike_now(enum fault fault, struct job *command)
{
    struct sim_server *server = server_on(milestone_host);
    apply_fault(fault, command, server);
    load_burst(6);
    if (one_in(4)) {
        rest(any_scale(MS, 2 * SECOND));
        mend_server(server);
    }
}

void maybe_strike(struct job *command, unsigned last_step)
{
    unsigned step = (unsigned)any_scale(8, last_step);
    if (!one_in(3) && await_step(step) == step)
        strike_now((enum fault)below(FAULTS), command);
}
