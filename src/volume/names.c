/* Renames and deletes volumes. Both first seize the members, which shows that the volume is not
 * attached and keeps it so. Neither opens it, so they work on a volume that cannot start. */

#include "volume/internal.h"

#include <stdio.h>

/* Whether no writer can do without all of the members on those `peers`. */
static bool rules_out_holder(struct census *census, struct volume *volume, unsigned peers)
{
    const struct outline *outline = &volume->outline;
    unsigned voters = 0, current = 0, barred = 0, blank = 0;
    bool all_answer = true;
    for (size_t i = 0; i < outline->count; i++) {
        const struct peer *peer = census_peer_of(census, volume, &outline->members[i]);
        voters |= (unsigned)outline->members[i].votes << i;
        current |= (unsigned)(outline->members[i].state == COPY_IN_SYNC) << i;
        all_answer &= peer != NULL;
        if (peer && !sighting_of(census, volume, peer)->has_member)
            blank |= 1U << i;
        else if (peer && peers & peer_bit(census, peer))
            barred |= 1U << i;
    }
    /* A member that is gone may have known a later roster, in which an absent one is enough. */
    if (all_answer || !outline->needs_majority)
        barred |= blank;
    if (outline->needs_majority)
        return is_majority(voters, barred);
    /* Without that rule, a holder may have gone on with any one copy that is in sync. After a stop
     * in good order, though, the next would have needed them all. */
    return !(current & ~barred) || (outline->is_closed && current & barred);
}

/* ENXIO means that too few members answer to rule out a holder. */
static int seize(struct census *census, struct volume *volume, struct error *err)
{
    if (volume_await_vacancy(census, volume, err))
        return err->code;
    unsigned seized_peers = 0;
    EACH_PEER (peer, census) {
        if (!sighting_of(census, volume, peer)->is_known)
            continue;
        int rc = peer_call(peer, pool_request("seize", &volume->id), NULL, err);
        if (rc && rc != ENOTCONN)
            return rc;
        seized_peers |= rc ? 0 : peer_bit(census, peer);
    }
    if (rules_out_holder(census, volume, seized_peers))
        return 0;
    return FAIL(err, ENXIO,
                "too few of its servers answer to tell whether it is attached; bring them back");
}

static int check_snapshots(struct census *census, struct volume *volume, bool force,
                           bool with_snapshots, struct error *err)
{
    struct manifest manifest;
    size_t count = 0;
    if (with_snapshots)
        return force ? 0 : volume_check_unread(census, volume, err);
    if (volume_load_manifest(census, volume, &manifest, err))
        return FAIL(err, err->code, "it may have snapshots (%s); --snapshots deletes it with any",
                    err->text);
    EACH_SNAPSHOT (entry, &manifest)
        count += !entry->is_temporary;
    if (!count)
        return 0;
    return FAIL(err, ENOTEMPTY, "it has %zu snapshot%s; give --snapshots to delete %s too", count,
                count == 1 ? "" : "s", count == 1 ? "that" : "those");
}

/* A rename reaches most of the pool, so any half of it has heard. Fewer servers may still know a
 * volume by a name that it has given up. */
static int check_name_is_current(struct census *census, const char *name, struct error *err)
{
    struct id id;
    unsigned listed = 0, answering = 0;
    EACH_PEER (peer, census) {
        listed += peer->is_listed;
        answering += peer->is_listed && peer->link;
    }
    if (2 * answering >= listed || id_parse(name, &id))
        return 0;
    return FAIL(err, ENXIO,
                "under half of the pool answers, so it may have been renamed; bring the others "
                "back, name it by its id");
}

static int delete_by_name(struct census *census, const char *name, bool force, bool with_snapshots,
                          struct error *err)
{
    struct volume *volume;
    if (catalog_lock_and_find(census, name, &volume, err))
        return error_nonzero(err->code);
    int rc = seize(census, volume, err);
    if (!rc)
        rc = check_name_is_current(census, name, err);
    if (rc == ENXIO && !force)
        error_set(err, rc, "%s, or give --force if they are gone for good", err->text);
    if ((rc && !(rc == ENXIO && force)) ||
        check_snapshots(census, volume, force, with_snapshots, err))
        return FAIL_WITHIN(err, "cannot delete %s", name);
    if (catalog_delete(census, volume, census_answering(census), err))
        return err->code;
    if (!volume->tombstones)
        return FAIL(err, ENOTCONN, "cannot delete %s: no server answers any more", name);
    if (!force && !rules_out_holder(census, volume, volume->tombstones))
        return FAIL(err, ENOTCONN,
                    "too few of its servers have recorded that %s is deleted, so it could still be "
                    "attached; run 'jbodctl pool repair' when they are back",
                    name);
    log_line(census->observer.note, "deleted volume %s", name);
    EACH_PEER (peer, census)
        if (!peer->link && !peer->same_as)
            log_line(
                census->observer.note,
                "%s did not answer; when it is back, 'jbodctl pool repair' frees any room there",
                peer->address.text);
    return 0;
}

int volume_delete(struct census *census, const char *name, bool force, bool with_snapshots,
                  struct error *err)
{
    int rc = delete_by_name(census, name, force, with_snapshots, err);
    catalog_unlock(census);
    return rc;
}

/* A rename that was cut short may have reached only servers that are now away. So a revision is
 * used only once a majority has the one before it. None can then be more than one ahead of what a
 * majority shows, and a name that is two ahead outranks them all. */
static int publish_name(struct census *census, struct volume *volume, const char *name,
                        struct error *err)
{
    int rc = catalog_publish(census, volume, true, err);
    snprintf(volume->name, sizeof volume->name, "%s", name);
    for (int round = 0; !rc && round < 2; round++) {
        volume->revision = max_u64(volume->revision + 1, REVISION_FIRST + 1);
        rc = catalog_publish(census, volume, true, err);
    }
    return rc;
}

static int give_name(struct census *census, const char *old, const char *name, struct error *err)
{
    struct volume *volume;
    char present[VOLUME_NAME_SIZE]; /* `old` may be an id. */
    if (volume_name_check(name, err) || census_find(census, old, &volume, err) ||
        volume_check_admin(volume, err))
        return error_nonzero(err->code);
    memcpy(present, volume->name, sizeof present);
    bool is_first = strcmp(present, name) < 0; /* One order, as for the servers. */
    if (catalog_lock(census, is_first ? present : name, true, err) ||
        catalog_lock(census, is_first ? name : present, true, err) ||
        catalog_check_free(census, name, err) || census_find(census, old, &volume, err))
        return error_nonzero(err->code);
    if (seize(census, volume, err))
        return FAIL_WITHIN(err, "cannot rename %s", old);
    if (!volume_exists(volume) || strcmp(volume->name, present) != 0)
        return FAIL(err, EBUSY, "another command has changed %s meanwhile", old);
    if (publish_name(census, volume, name, err))
        return FAIL(err, err->code,
                    "%s; the volume may have either name, and 'jbodctl volume list' shows which",
                    err->text);
    log_line(census->observer.note, "volume %s is now %s", old, name);
    return 0;
}

int volume_rename(struct census *census, const char *old, const char *name, struct error *err)
{
    int rc = give_name(census, old, name, err);
    catalog_unlock(census);
    return rc;
}
