/* The commands that work on a pool and its volumes. */

#include "cli/cli.h"
#include "cli/progress.h"
#include "jbodctl/ask.h"
#include "volume/commands.h"
#include "volume/config.h"
#include "volume/report.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

static atomic_bool is_stopping;
static struct progress progress;

static void print_note(const char *line)
{
    progress_erase(&progress);
    puts(line);
    fflush(stdout);
}

static void warn(const char *line)
{
    progress_erase(&progress);
    print_warning(line);
}

static void draw_progress(const char *what, const char *volume, uint64_t done, uint64_t total)
{
    static char title[2 * VOLUME_NAME_SIZE];
    char now[sizeof title];
    snprintf(now, sizeof now, "%s %.24s", what, volume);
    if (strcmp(now, title) != 0) {
        progress_erase(&progress);
        progress = (struct progress){.title = memcpy(title, now, sizeof title)};
    }
    progress_draw(&progress, done, total);
}

static void begin_stopping(int number)
{
    (void)number;
    is_stopping = true;
}

/* A volume that is let go in good order can be attached at once. A second signal does not wait. */
static void stop_gently_on_signals(void)
{
    struct sigaction action = {.sa_handler = begin_stopping,
                               .sa_flags = (int)(SA_RESETHAND | SA_RESTART)};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
}

static struct census *open_pool(const struct invocation *invocation, int failure)
{
    static struct psk *psk;
    struct pool_config config;
    struct target target = invocation->target;
    struct census *census;
    struct error err;
    die_on_error(pool_config_find(invocation->pool, &config, &err), EXIT_USAGE, &err);
    if (!target.psk && *config.psk_path.text) {
        die_on_error(psk_load(config.psk_path.text, &psk, &err), failure, &err);
        psk_warn(psk, print_warning);
        target.psk = psk;
    }
    struct observer observer = {print_note, warn, draw_progress, &is_stopping};
    die_on_error(census_open(&target, &config.servers, &observer, &census, &err), failure, &err);
    return census;
}

static struct census *open_pool_for_change(const struct invocation *invocation)
{
    struct census *census = open_pool(invocation, EXIT_FAILURE);
    stop_gently_on_signals();
    return census;
}

static int finish(struct census *census, int rc, const struct error *err)
{
    progress_erase(&progress);
    census_close(census);
    die_on_error(rc, EXIT_FAILURE, err);
    return EXIT_SUCCESS;
}

static const char *name_at(const struct invocation *invocation, size_t index)
{
    struct error err;
    die_on_error(volume_name_check(invocation->words[index], &err), EXIT_USAGE, &err);
    return invocation->words[index];
}

int command_volume_create(const struct invocation *invocation)
{
    struct volume_order order = {name_at(invocation, 0), invocation->size,
                                 (uint32_t)invocation->copies, .on = invocation->on};
    struct error err;
    if (!order.size)
        die(EXIT_USAGE, "volume create needs --size SIZE, such as 100G");
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_create(census, &order, &err), &err);
}

int command_volume_grow(const struct invocation *invocation)
{
    const char *name = name_at(invocation, 0);
    struct error err;
    if (!invocation->size)
        die(EXIT_USAGE, "volume grow needs --size SIZE, the size to reach");
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_grow(census, name, invocation->size, &err), &err);
}

int command_volume_set(const struct invocation *invocation)
{
    const char *name = name_at(invocation, 0);
    struct error err;
    if (!invocation->copies)
        die(EXIT_USAGE, "volume set needs --copies N");
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_set_copies(census, name, (uint32_t)invocation->copies, &err),
                  &err);
}

int command_volume_rename(const struct invocation *invocation)
{
    const char *old = name_at(invocation, 0), *name = name_at(invocation, 1);
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_rename(census, old, name, &err), &err);
}

int command_volume_delete(const struct invocation *invocation)
{
    const char *name = name_at(invocation, 0);
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_delete(census, name, invocation->force, false, &err), &err);
}

int command_volume_release(const struct invocation *invocation)
{
    const char *name = name_at(invocation, 0);
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_release(census, name, invocation->force, &err), &err);
}

int command_volume_recover(const struct invocation *invocation)
{
    const char *name = name_at(invocation, 0);
    struct address from;
    struct error err;
    if (!invocation->from)
        die(EXIT_USAGE, "volume recover needs --from SERVER, the one whose copy is to be kept");
    die_on_error(address_parse(invocation->from, &from, &err), EXIT_USAGE, &err);
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_recover(census, name, &from, invocation->force, &err), &err);
}

int command_pool_repair(const struct invocation *invocation)
{
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, pool_repair(census, invocation->force, &err), &err);
}

int command_pool_replace(const struct invocation *invocation)
{
    const struct address *operands = invocation->operands.items;
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, pool_replace(census, &operands[0], &operands[1], invocation->force, &err),
                  &err);
}

int command_pool_scrub(const struct invocation *invocation)
{
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, pool_scrub(census, invocation->repair, &err), &err);
}

static struct census *take_census(const struct invocation *invocation, int failure)
{
    struct error err;
    struct census *census = open_pool(invocation, failure);
    die_on_error(census_take(census, NULL, &err), failure, &err);
    return census;
}

static json_object *require(json_object *report, int failure)
{
    if (!report)
        die(failure, "out of memory");
    return report;
}

int command_volume_list(const struct invocation *invocation)
{
    struct census *census = take_census(invocation, EXIT_FAILURE);
    json_object *volumes = require(report_volumes(census), EXIT_FAILURE);
    (invocation->json ? print_json : print_volume_table)(volumes);
    fflush(stdout);
    EACH_PEER (peer, census)
        if (!peer->link && !peer->same_as)
            log_line(print_warning, "a server is down: %s", peer->failure.text);
    json_object_put(volumes);
    census_close(census);
    return EXIT_SUCCESS;
}

int command_pool_status(const struct invocation *invocation)
{
    struct census *census = take_census(invocation, EXIT_UNKNOWN);
    json_object *pool = require(report_pool(census), EXIT_UNKNOWN);
    (invocation->json ? print_json : print_pool_status)(pool);
    census_close(census);
    return health_of(pool);
}

int command_pool_metrics(const struct invocation *invocation)
{
    struct census *census = take_census(invocation, EXIT_UNKNOWN);
    json_object *pool = require(report_pool(census), EXIT_UNKNOWN);
    json_object *volumes = require(report_volumes(census), EXIT_UNKNOWN);
    print_pool_metrics(pool, volumes, invocation->name);
    json_object_put(pool);
    json_object_put(volumes);
    census_close(census);
    return EXIT_SUCCESS;
}
