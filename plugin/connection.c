#include "connection.h"

#include "snapshot/snapshots.h"

#include <nbdkit-plugin.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int connection_open(struct export *export, const char *name, struct nbd_connection **out,
                    struct error *err)
{
    struct nbd_connection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return FAIL_MEMORY(err);
    bool is_snapshot = export->snapshots && *name == '@';
    connection->device = is_snapshot ? &connection->snapshot : &export->stack->device;
    connection->losses_seen = connection->device->losses;
    connection->follows_growth = export->parameters.handover_path && strcmp(name, "+growing") == 0;
    int rc = is_snapshot
                 ? snapshots_hold(export->snapshots, name + 1, &connection->snapshot.top, err)
                 : 0;
    if (rc)
        free(connection);
    else
        *out = connection;
    return rc;
}

void connection_close(struct nbd_connection *connection)
{
    block_close(connection->snapshot.top);
    free(connection);
}

struct listing {
    struct nbdkit_exports *names;
    int rc;
};

static void list_snapshot(void *context, const struct snapshot_report *report)
{
    struct listing *listing = context;
    if (listing->rc || report->failure.code)
        return;
    char name[sizeof report->name + 1], description[64];
    snprintf(name, sizeof name, "@%s", report->name);
    struct tm taken;
    strftime(description, sizeof description, "snapshot of %F %T UTC",
             gmtime_r(&(time_t){report->taken_at}, &taken));
    listing->rc = nbdkit_add_export(listing->names, name, description);
}

int connection_list_names(struct export *export, struct nbdkit_exports *names)
{
    if (!export->snapshots)
        return nbdkit_use_default_export(names);
    /* By name, or nbdkit would list the live device last. */
    struct listing listing = {names, nbdkit_add_export(names, "", NULL)};
    snapshots_list(export->snapshots, list_snapshot, &listing);
    return listing.rc;
}
