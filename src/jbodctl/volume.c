/* The commands that make, change and show volumes and their snapshots. */

#include "cli/cli.h"
#include "jbodctl/pool_command.h"
#include "volume/commands.h"
#include "volume/report.h"
#include "volume/snapshots.h"

#include <stdio.h>
#include <stdlib.h>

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

static int delete_snapshot(const struct invocation *invocation, const struct snapshot_name *name)
{
    struct error err;
    if (invocation->snapshots || invocation->force)
        die(EXIT_USAGE, "--%s goes with the deletion of a volume, and %s is a snapshot",
            invocation->snapshots ? "snapshots" : "force", invocation->words[0]);
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_delete_snapshot(census, name, &err), &err);
}

int command_volume_delete(const struct invocation *invocation)
{
    struct snapshot_name name = volume_or_snapshot_at(invocation, 0);
    struct error err;
    if (*name.snapshot)
        return delete_snapshot(invocation, &name);
    struct census *census = open_pool_for_change(invocation);
    int rc = volume_delete(census, name.volume, invocation->force, invocation->snapshots, &err);
    return finish(census, rc, &err);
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

int command_volume_snapshot(const struct invocation *invocation)
{
    struct snapshot_order order = {volume_or_snapshot_at(invocation, 0), invocation->prefix,
                                   (uint32_t)invocation->keep, invocation->no_freeze};
    struct error err;
    if (!*order.name.snapshot == !order.prefix)
        die(EXIT_USAGE, "volume snapshot needs either %s@SNAP or %s --auto PREFIX",
            order.name.volume, order.name.volume);
    if (order.keep && !order.prefix)
        die(EXIT_USAGE, "--keep needs --auto PREFIX, which says what snapshots it may delete");
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_snapshot(census, &order, NULL, &err), &err);
}

int command_volume_clone(const struct invocation *invocation)
{
    struct snapshot_name name = snapshot_at(invocation, 0);
    const char *clone = name_at(invocation, 1);
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_clone(census, &name, clone, &err), &err);
}

int command_volume_rollback(const struct invocation *invocation)
{
    struct snapshot_name name = snapshot_at(invocation, 0);
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, volume_rollback(census, &name, &err), &err);
}

static int end_listing(struct census *census, json_object *volumes)
{
    fflush(stdout);
    EACH_PEER (peer, census)
        if (!peer->link && !peer->same_as)
            log_line(print_warning, "a server is down: %s", peer->failure.text);
    json_object_put(volumes);
    census_close(census);
    return EXIT_SUCCESS;
}

int command_volume_list(const struct invocation *invocation)
{
    struct census *census = take_census(invocation, EXIT_FAILURE);
    json_object *volumes = require(report_volumes(census), EXIT_FAILURE);
    if (invocation->json) {
        print_json(volumes);
    } else {
        print_volume_table(volumes);
        print_snapshot_table(volumes);
    }
    return end_listing(census, volumes);
}

int command_volume_tree(const struct invocation *invocation)
{
    const char *name = invocation->word_count ? name_at(invocation, 0) : NULL;
    struct census *census = take_census(invocation, EXIT_FAILURE);
    json_object *volumes = require(report_volumes(census), EXIT_FAILURE);
    struct error err;
    if (!print_volume_tree(volumes, name, &err))
        return end_listing(census, volumes);
    json_object_put(volumes);
    return finish(census, err.code, &err);
}
