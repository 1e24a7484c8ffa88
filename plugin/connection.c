#include "connection.h"

#include "snapshot/snapshots.h"

#include <nbdkit-plugin.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

struct name_search {
    const char *name;
    bool is_found;
};

static void match_snapshot(void *context, const struct snapshot_report *report)
{
    struct name_search *search = context;
    search->is_found |= strcmp(report->name, search->name) == 0;
}

/* A client that means a snapshot must never get the live device: its backup would seem to succeed,
 * with data that changed while it was copied. */
static int check_name(struct export *export, const char *name, struct error *err)
{
    if (!export->snapshots) {
        if (*name == '@')
            return FAIL(err, ENOENT,
                        "an export name that begins with @ is a snapshot, and there are none "
                        "without snapshot-dir=");
        return 0;
    }
    struct name_search search = {.name = name};
    snapshots_list(export->snapshots, match_snapshot, &search);
    if (search.is_found)
        return FAIL(err, ENOENT, "there is no export '%s'; the snapshot's export name is '@%s'",
                    name, name);
    return 0;
}

int connection_open(struct export *export, const char *name, struct nbd_connection **out,
                    struct error *err)
{
    /* The kernel's device reconnects under this name, which a snapshot may happen to have too. */
    bool follows_growth = export->parameters.handover_path && strcmp(name, "+growing") == 0;
    if (!follows_growth && check_name(export, name, err))
        return err->code;
    struct nbd_connection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return FAIL_MEMORY(err);
    bool is_snapshot = *name == '@';
    connection->device = is_snapshot ? &connection->snapshot : &export->stack->device;
    connection->losses_seen = connection->device->losses;
    connection->follows_growth = follows_growth;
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
