#include "backup/schedule.h"

#include <stdio.h>
#include <stdlib.h>

/* The volume in one of the two pools. */
struct site {
    const char *title;
    struct census *census;
    const char *volume;
    uint32_t keep;
    struct manifest manifest;
};

struct sites {
    struct site here, there;
};

static int load_manifest(struct site *site, struct error *err)
{
    struct volume *volume;
    if (census_find(site->census, site->volume, &volume, err) ||
        volume_load_manifest(site->census, volume, &site->manifest, err))
        return FAIL_WITHIN(err, "%s", site->title);
    return 0;
}

static int find_newest_common(struct sites *sites, struct id *common, struct error *err)
{
    if (load_manifest(&sites->here, err) || load_manifest(&sites->there, err))
        return error_nonzero(err->code);
    *common = (struct id){0};
    EACH_SNAPSHOT (entry, &sites->here.manifest)
        if (!entry->is_temporary && manifest_find(&sites->there.manifest, &entry->id))
            *common = entry->id;
    return id_is_none(common) ? FAIL(err, ENOENT, "the pools have no snapshot in common") : 0;
}

static bool is_scheduled(const struct snapshot_entry *entry, const char *prefix)
{
    return !entry->is_temporary && snapshot_has_prefix(entry->name, prefix);
}

/* What may pass, such as a reader, neither fails the backup nor holds up other deletions. */
static int delete_expired(const struct site *site, const struct snapshot_entry *entry,
                          struct error *err)
{
    struct snapshot_name name;
    snprintf(name.volume, sizeof name.volume, "%s", site->volume);
    memcpy(name.snapshot, entry->name, sizeof name.snapshot);
    int rc = volume_delete_snapshot(site->census, &name, err);
    if (!rc || rc == ENOENT) /* Another run may have been quicker. */
        return 0;
    if (rc == EPERM || rc == ECANCELED)
        return FAIL_WITHIN(err, "%s", site->title);
    log_line(site->census->observer.warn, "%s: %s; the next backup tries again", site->title,
             err->text);
    return 0;
}

static int apply_retention(const struct site *site, const char *prefix, const struct id *common,
                           struct error *err)
{
    size_t newer = 0;
    EACH_SNAPSHOT (entry, &site->manifest)
        newer += is_scheduled(entry, prefix);
    EACH_SNAPSHOT (entry, &site->manifest) {
        if (!site->keep || !is_scheduled(entry, prefix) || --newer < site->keep ||
            id_equal(&entry->id, common))
            continue;
        if (census_check_stopping(site->census, err) || delete_expired(site, entry, err))
            return error_nonzero(err->code);
    }
    return 0;
}

static int expire_after_copy(struct sites *sites, const char *prefix, struct error *err)
{
    struct id common;
    struct error second;
    if (find_newest_common(sites, &common, err))
        return error_nonzero(err->code);
    int rc = apply_retention(&sites->here, prefix, &common, err);
    if (!rc)
        return apply_retention(&sites->there, prefix, &common, err);
    if (rc != ECANCELED && apply_retention(&sites->there, prefix, &common, &second))
        log_line(sites->here.census->observer.warn, "%s", second.text);
    return rc;
}

/* A server that is silent may have the newest label, and with it a newer common snapshot. */
static int check_all_answer(const struct census *census, struct error *err)
{
    if (!census)
        return FAIL(err, ENXIO, "the other pool does not answer");
    for (const struct peer *peer = census->peers; peer < census->peers + census->peer_count; peer++)
        if (!peer->link && !peer->same_as)
            return FAIL(err, ENXIO, "%s does not answer", peer->address.text);
    return 0;
}

/* Snapshots would otherwise pile up here for as long as the copies fail. The other pool has gained
 * none, and may be in use after a failover, so it is left alone. */
static void expire_after_failure(struct sites *sites, const char *prefix)
{
    log_sink warn = sites->here.census->observer.warn;
    struct id common;
    struct error err;
    if ((sites->there.census && find_newest_common(sites, &common, &err)) ||
        check_all_answer(sites->there.census, &err))
        log_line(warn, "no snapshot is deleted, as the next copy may need any of them: %s",
                 err.text);
    else if (apply_retention(&sites->here, prefix, &common, &err))
        log_line(warn, "%s", err.text);
}

static int send_snapshot(struct sites *sites, const struct backup_order *order,
                         const char *snapshot, struct error *err)
{
    struct census *here = sites->here.census, *there;
    struct copy_order copy = order->copy;
    snprintf(copy.name.snapshot, sizeof copy.name.snapshot, "%s", snapshot);
    if (census_open(&order->target, order->servers, &here->observer, &there, err))
        return FAIL_WITHIN(err, "%s", sites->there.title);
    sites->there.census = there;
    return volume_copy(here, there, &copy, err);
}

int volume_back_up(struct census *census, const struct backup_order *order, struct error *err)
{
    const struct copy_order *copy = &order->copy;
    struct snapshot_order snapshot = {copy->name, order->prefix, .no_freeze = order->no_freeze};
    struct snapshot_entry taken;
    if (volume_snapshot(census, &snapshot, &taken, err))
        return error_nonzero(err->code);
    struct sites *sites = malloc(sizeof *sites);
    if (!sites)
        return FAIL_MEMORY(err);
    sites->here = (struct site){"this pool", census, copy->name.volume, .keep = order->keep};
    sites->there = (struct site){"the other pool", NULL, copy->as ? copy->as : copy->name.volume,
                                 .keep = order->to_keep};
    int rc = send_snapshot(sites, order, taken.name, err);
    if (!rc && expire_after_copy(sites, order->prefix, err))
        rc = FAIL_WITHIN(err, "%s@%s is copied, but old snapshots remain", copy->name.volume,
                         taken.name);
    else if (rc && rc != ECANCELED && order->keep)
        expire_after_failure(sites, order->prefix);
    if (sites->there.census)
        census_close(sites->there.census);
    free(sites);
    return rc;
}
