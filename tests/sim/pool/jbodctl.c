#include "jbodctl.h"

#include "../os/dice.h"
#include "../os/heap.h"
#include "../os/trace.h"
#include "../paths.h"
#include "faults.h"
#include "ledger.h"
#include "volume/commands.h"

#include <inttypes.h>

#define PATIENCE (300 * SECOND)

const char *const VERB_NAMES[VERBS] = {"volume create", "volume delete", "volume rename",
                                       "volume grow",   "volume set",    "pool repair",
                                       "pool replace",  "pool scrub",    "volume list"};

static int run(const struct job *command, struct census *census, struct error *err)
{
    switch (command->verb) {
    case CREATE:
        return volume_create(census,
                             &(struct volume_order){.name = command->new_name,
                                                    .size = command->size,
                                                    .copies = command->copies},
                             err);
    case DELETE:
        return volume_delete(census, command->name, false, false, err);
    case RENAME:
        return volume_rename(census, command->name, command->new_name, err);
    case GROW:
        return volume_grow(census, command->name, command->size, err);
    case SET_COPIES:
        return volume_set_copies(census, command->name, command->copies, err);
    case REPAIR:
        return pool_repair(census, false, err);
    case REPLACE:
        return pool_replace(census, &command->old->address, &command->arriving->address, false,
                            err);
    case SCRUB:
        return pool_scrub(census, one_in(2), err);
    case OTHER:
        return command->run(command, census, err);
    default:
        if (census_take(census, NULL, err))
            return err->code;
        command->inspect(census);
        return 0;
    }
}

/* A command's own error only counts its warnings, so the last of those is kept. */
static void note_warning(const char *line)
{
    struct job *command = self->process->program;
    error_set(&command->err, EIO, "%s", line);
    paths_log(line);
}

static void *command_main(void *argument)
{
    static const struct observer OBSERVER = {.note = paths_log, .warn = note_warning};
    struct job *command = argument;
    struct census *census = NULL;
    struct error err;
    int rc = census_open(&(struct target){.timeout_ms = cluster.plan.timeout_ms},
                         &site.lists[command->pool], &OBSERVER, &census, &err);
    if (!rc)
        rc = run(command, census, &err);
    if (rc)
        paths_log(err.text);
    else
        ledger_acknowledge(command, census);
    census_close(census);
    command->rc = rc;
    if (rc && !command->err.code)
        command->err = err;
    TRACE("%s %s", command->title, rc ? "fails" : "succeeds");
    process_exit();
    abandon_milestone(AT_OPERATION);
    announce();
    return NULL;
}

struct job *command_start(struct job model)
{
    struct job *command = world_alloc(sizeof *command);
    *command = model;
    command->rc = ECANCELED;
    command->title = model.title ? model.title : VERB_NAMES[model.verb];
    struct host *host = model.host ? model.host : nbdkit_host(below(NBDKIT_HOSTS));
    struct process *process = command->process = process_new(host, "", command);
    snprintf(process->name, sizeof process->name, "jbodctl%d", process->pid % 100);
    process->is_command = true;
    TRACE("start %s on host %d: %s %s %s (size %" PRIu64 ", copies %u)", process->name,
          host->number, command->title,
          model.name  ? model.name
          : model.old ? model.old->address.text
                      : "-",
          model.new_name   ? model.new_name
          : model.arriving ? model.arriving->address.text
                           : "-",
          model.size, model.copies);
    ledger_expect(command);
    thread_spawn(process, command_main, command);
    return command;
}

int command_await(struct job *command)
{
    AWAIT(!command->process->alive, PATIENCE / 10);
    EACH_SERVER (server) /* A resync waits for its source to be restarted. */
        if (command->process->alive && server->host->disk.sync_has_failed)
            mend_server(server);
    AWAIT(!command->process->alive, PATIENCE);
    if (command->process->alive)
        violation("%s hangs", command->title);
    return command->rc;
}

void command_kill(struct job *command)
{
    TRACE("kill %s", command->process->name);
    process_kill(command->process);
}

void command_must_succeed(struct job model)
{
    struct job *command = command_start(model);
    if (command_await(command))
        violation("with all well, %s fails: %s", command->title, command->err.text);
}
