/* The last resort, when most of a volume's servers are gone for good: one label, on one copy, says
 * that this copy is the volume. Its term starts a new era, which every server that hears of it
 * records. From then on such a server refuses to open a member from before. */

#include "array/create.h"
#include "volume/internal.h"
#include "volume/report.h"
#include <stdlib.h>

static bool lacks_copy_in_sync(struct census *census, struct volume *volume)
{
    for (size_t i = 0; i < volume->outline.count; i++)
        if (volume->outline.members[i].state == COPY_IN_SYNC &&
            !census_peer_of(census, volume, &volume->outline.members[i]))
            return true;
    return false;
}

/* Gives the roster's entry for the member on `peer`, which is NULL if it has been replaced. */
static int check_may_recover(struct census *census, struct volume *volume, const struct peer *peer,
                             const struct outline_member **entry, struct error *err)
{
    const struct outline *outline = &volume->outline;
    const struct sighting *sighting = sighting_of(census, volume, peer);
    *entry = NULL;
    for (size_t i = 0; i < outline->count; i++)
        if (id_equal(&outline->members[i].member, &sighting->member))
            *entry = &outline->members[i];
    if (volume_health(census, volume) != HEALTH_FAILED &&
        (outline->needs_majority || !lacks_copy_in_sync(census, volume)))
        return FAIL(err, EINVAL,
                    "it can start as it is, and loses nothing; run 'jbodctl pool repair'");
    if (id_is_none(&sighting->member))
        return FAIL(err, ENOENT,
                    "%s has no copy of it; 'jbodctl volume list' shows which servers do",
                    peer->address.text);
    if (census_is_superseded(census, volume, peer))
        return FAIL(err, EINVAL, "the copy on %s was given up in an earlier recovery",
                    peer->address.text);
    if (sighting->size <= VOLUME_HEADER_SIZE || (*entry && (*entry)->state == COPY_WITNESS))
        return FAIL(err, EINVAL, "%s is its witness, and has no data", peer->address.text);
    return 0;
}

static void tell_what_may_be_lost(struct census *census, struct volume *volume,
                                  const struct peer *peer, const struct outline_member *entry)
{
    log_sink note = census->observer.note;
    const char *address = peer->address.text;
    if (!entry)
        log_line(note, "The copy on %s was replaced or removed. Every write since then is lost.",
                 address);
    else if (entry->state == COPY_EMPTY)
        log_line(note, "The copy on %s was never fully built. Any of the data may be lost.",
                 address);
    else if (sighting_of(census, volume, peer)->events < entry->seen_events)
        log_line(note, "The copy on %s was restored from a backup. Every write since then is lost.",
                 address);
    else if (entry->state == COPY_STALE)
        log_line(note,
                 "The copy on %s is stale or has diverged. The others' writes since it dropped out "
                 "are lost, and a resync "
                 "may have left old and new data mixed.",
                 address);
    else
        log_line(note,
                 "The copy on %s was in sync when it was last in use. If the volume went on "
                 "without it, the writes since then are lost.",
                 address);
    for (size_t i = 0; i < volume->outline.count; i++) {
        const struct outline_member *other = &volume->outline.members[i];
        if (other == entry || other->state == COPY_WITNESS)
            continue;
        bool is_better = other->state == COPY_IN_SYNC && census_peer_of(census, volume, other) &&
                         (!entry || entry->state != COPY_IN_SYNC);
        log_line(note,
                 is_better ? "The copy on %s answers and is newer, yet would be given up."
                           : "The copy on %s is given up, even if it returns.",
                 other->address);
    }
}

/* A copy that was not in sync may lack snapshots that its label names, and may have missed a
 * rollback. The volume is to be what this copy has. */
static int name_own_snapshots(struct block *disk, struct label *label, struct error *err)
{
    struct remote_port remote = port_of_remote(disk, NULL);
    struct copy_layers layers;
    struct manifest manifest = {0};
    if (id_is_none(&label->manifest))
        return 0;
    int rc = port_state(&remote.port, &layers, err);
    struct id digest =
        id_equal(&layers.proposed, &label->manifest) ? layers.proposed : layers.settled;
    if (!rc && !id_is_none(&digest))
        rc = port_manifest(&remote.port, &digest, &manifest, err);
    label->is_rolling_back &=
        id_equal(&digest, &label->manifest) && copy_layers_find(&layers, &manifest.base);
    for (size_t i = manifest.count; i--;)
        if (!copy_layers_find(&layers, &manifest.entries[i].id))
            manifest_remove(&manifest, manifest.entries[i].id);
    if (!label->is_rolling_back) {
        manifest.rollback = layers.rollback;
        manifest.base = manifest_find(&manifest, &layers.base) ? layers.base : (struct id){0};
    }
    free(layers.anchors);
    label->manifest = manifest_digest(&manifest);
    /* The proposal must not push out the manifest that the present label names. */
    if (!rc && !id_is_none(&digest))
        rc = port_order(&remote.port, (struct layer_request){LAYER_SETTLE, .layer = digest}, err);
    return rc ? rc : port_propose(&remote.port, &manifest, LAYER_FORCE, err);
}

static int label_as_only_copy(struct block *disk, const struct volume *volume,
                              const struct peer *peer, uint64_t writer, struct error *err)
{
    struct survey survey;
    struct label *label = &survey.label;
    if (header_read(disk, &survey, err) || block_flush(disk, err))
        return err->code;
    if (survey.content != CONTENT_LABEL || !label->shape.is_volume)
        return FAIL(err, EIO, "the label on %s cannot be read", peer->address.text);
    if (name_own_snapshots(disk, label, err))
        return err->code;
    uint64_t highest = max_u64(volume->outline.term, max_u64(label->term, survey.promise.term));
    label->term = first_term_of(era_of(highest) + 1);
    label->writer = writer;
    label->events = max_u64(label->events, volume->outline.events);
    label->needs_majority = false;
    label->is_closed = true;
    label->is_restarting = false;
    label->roster_size = 0;
    memset(label->ancestors, 0, sizeof label->ancestors);
    struct roster_entry *entry = create_roster_entry(label, peer->address.text);
    entry->server = peer->id;
    label->member = entry->member;
    for (unsigned slot = survey.free_slot, written = 0; written < 2; written++, slot = !slot) {
        label->events++;
        if (header_write_label(disk, label, slot, err))
            return err->code;
    }
    return 0;
}

static int take_as_volume(struct census *census, const struct volume *volume,
                          const struct peer *peer, struct error *err)
{
    struct writer writer = {.name = random_token()};
    struct remote_options options = {.target = census->target, .writer = &writer};
    struct block *disk;
    options.target.address = peer->address;
    options.target.volume = volume->id;
    if (remote_open(&options, NULL, &disk, err))
        return error_nonzero(err->code);
    int rc = label_as_only_copy(disk, volume, peer, writer.name, err);
    block_close(disk);
    return rc;
}

/* A holder in a minority keeps its claim on the survivor, and waits for the others. */
static int recover(struct census *census, struct volume *volume, struct peer *peer, bool force,
                   struct error *err)
{
    const struct outline_member *entry;
    if (!peer || !peer->link)
        return FAIL(err, ENOTCONN, "%s", peer ? peer->failure.text : "too many servers");
    if (check_may_recover(census, volume, peer, &entry, err))
        return err->code;
    tell_what_may_be_lost(census, volume, peer, entry);
    const char *holder = sighting_of(census, volume, peer)->holder;
    if (*holder)
        log_line(census->observer.note, "Its holder, %s, is deposed.", holder);
    if (!force)
        return FAIL(err, EPERM,
                    "nothing is changed; if the other servers are gone for good, give --force");
    if (peer_call(peer, pool_request("expel", &volume->id), NULL, err))
        return err->code;
    return take_as_volume(census, volume, peer, err);
}

int volume_recover(struct census *census, const char *name, const struct address *from, bool force,
                   struct error *err)
{
    struct channel channel = {.census = census};
    struct peer *peer = census_meet(census, from);
    int rc = catalog_lock_and_find(census, name, &channel.volume, err);
    if (!rc && (rc = recover(census, channel.volume, peer, force, err)))
        error_prepend(err, "volume %s", name);
    if (!rc)
        log_line(census->observer.note,
                 "volume %s is now its copy on %s. Check its filesystem, and run 'jbodctl pool "
                 "repair' once the pool has servers for more copies.",
                 name, from->text);
    return catalog_conclude(&channel, rc);
}
