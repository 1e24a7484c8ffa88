#include "history.h"

#include "../os/heap.h"
#include "../os/trace.h"
#include "../paths.h"
#include "../pool/disks.h"
#include "../pool/holder.h"
#include "mirror/snapshots.h"

#include <inttypes.h>

struct history history;

struct sim_volume *history_find(unsigned pool, const char *name)
{
    EACH_VOLUME (volume)
        if (volume->pool == pool && !strcmp(volume->name, name))
            return volume;
    return NULL;
}

struct sim_snapshot *history_find_snapshot(struct sim_volume *volume, const struct picture *picture)
{
    EACH_SNAPSHOT_OF (snapshot, volume)
        if (snapshot->picture == picture)
            return snapshot;
    return NULL;
}

struct era *history_new_era(const struct picture *picture, uint64_t size)
{
    struct era *era = world_alloc(sizeof *era);
    if (history.eras == MAX_EXPORT / IMAGE_SIZE)
        violation("the model has no room for another era");
    era->base = (uint64_t)history.eras++ * IMAGE_SIZE;
    era->least_size = era->most_size = size;
    if (picture)
        model_inherit(era->base, picture->image, IMAGE_SIZE);
    return era;
}

struct sim_volume *history_add_volume(unsigned pool, const char *name, struct era *era)
{
    if (history.count == MAX_FAMILY)
        violation("more than %d volumes", MAX_FAMILY);
    struct sim_volume *volume = &history.volumes[history.count++];
    *volume = (struct sim_volume){pool, name, .existence = {true, NEVER}, .era = era};
    return volume;
}

struct sim_snapshot *history_add_snapshot(struct sim_volume *volume, const char *name,
                                          struct picture *picture)
{
    if (volume->count == MAX_TAKES)
        violation("more than %d snapshots", MAX_TAKES);
    if (!picture) {
        picture = world_alloc(sizeof *picture);
        picture->era = volume->era;
        picture->start = model_now();
        picture->end = NEVER;
        picture->least_size = volume->era->least_size;
        volume->era->has_new_writes = false;
    }
    struct sim_snapshot *snapshot = &volume->snapshots[volume->count++];
    *snapshot = (struct sim_snapshot){volume, picture, .existence = {true, NEVER}};
    snprintf(snapshot->name, sizeof snapshot->name, "%s", name);
    return snapshot;
}

bool history_is_of_another(const struct sim_snapshot *snapshot, const struct snapshot_entry *entry)
{
    for (const struct sim_volume *volume = history.volumes; volume <= snapshot->volume; volume++)
        for (const struct sim_snapshot *other = volume->snapshots;
             other < volume->snapshots + volume->count; other++)
            if (other->picture != snapshot->picture && id_equal(&other->picture->id, &entry->id))
                return true;
    return false;
}

void history_check_entry(struct sim_snapshot *snapshot, const struct snapshot_entry *entry)
{
    struct picture *picture = snapshot->picture;
    if (id_is_none(&picture->id)) {
        if (entry->size < picture->least_size || entry->size > picture->era->most_size)
            violation("@%s has %" PRIu64 " bytes, which its volume never had", entry->name,
                      entry->size);
        picture->id = entry->id;
        picture->size = entry->size;
        picture->end = model_now();
    }
    if (!id_equal(&picture->id, &entry->id) || picture->size != entry->size)
        violation("%s@%s has become another snapshot", snapshot->volume->name, entry->name);
}

/* A writer that still has the newest label has had no successor. */
static const struct view *find_taker(const struct sim_snapshot *snapshot)
{
    struct label label;
    if (!disks_newest_label(&snapshot->volume->id, NULL, &label))
        return NULL;
    EACH_HOLDER (holder)
        if (holder->serving && holder->view->opened < snapshot->picture->start &&
            holder->stack->writer.name == label.writer)
            return holder->view;
    return NULL;
}

void history_note_take(struct sim_snapshot *snapshot, const struct snapshot_entry *entry)
{
    history_check_entry(snapshot, entry);
    snapshot->picture->taker = find_taker(snapshot);
    snapshot->existence.is_doubtful = false;
}

/* To the model, an era's end is a last writer: no earlier one may acknowledge anything more. */
static void end_era(const struct era *era)
{
    struct view *view = world_alloc(sizeof *view);
    view->base = era->base;
    model_opening(view);
    model_opened(view);
}

void history_note_rollback(struct sim_volume *volume)
{
    if (!volume->next_era)
        return;
    end_era(volume->era);
    volume->era = volume->next_era;
    volume->next_era = NULL;
    volume->knows_rollback = false;
}

void history_note_deletion(struct sim_volume *volume)
{
    end_era(volume->era);
    volume->existence.deleted = model_now();
}

void history_check_image(struct picture *picture, uint64_t offset, uint64_t length,
                         const void *bytes, const char *source)
{
    if (!picture->is_seen && !offset && length == watched_before(picture->size)) {
        memcpy(picture->image, bytes, length);
        picture->is_seen = true;
        model_check_image(picture->era->base, picture->taker, picture->start, picture->end, bytes,
                          length);
    }
    for (uint64_t at = 0; picture->is_seen && at < length; at += CELL) {
        uint32_t now_shows, showed;
        memcpy(&now_shows, (const char *)bytes + at + sizeof now_shows, sizeof now_shows);
        memcpy(&showed, picture->image + offset + at + sizeof showed, sizeof showed);
        if (memcmp((const char *)bytes + at, picture->image + offset + at, CELL) != 0)
            violation("a snapshot changes: %s has other bytes at %" PRIu64 " (#%u for #%u)", source,
                      real_offset(offset + at), now_shows, showed);
    }
}

/* Nothing can overrule this manifest any more. */
static void decide_era(struct sim_volume *volume, const struct manifest *manifest)
{
    bool is_new = volume->knows_rollback && manifest->rollback != volume->rollback;
    if (is_new && !volume->next_era)
        violation("%s was rolled back, though nobody asked", volume->name);
    if (volume->next_era)
        paths_log(is_new ? "an unfinished rollback holds" : "an unfinished rollback is undone");
    if (is_new)
        history_note_rollback(volume);
    volume->next_era = NULL;
    volume->rollback = manifest->rollback;
    volume->knows_rollback = true;
}

static void check_size(const struct sim_volume *volume, uint64_t size, uint64_t least)
{
    if (size < least || size > volume->era->most_size)
        violation("%s has %" PRIu64 " bytes, and should have from %" PRIu64 " to %" PRIu64,
                  volume->name, size, least, volume->era->most_size);
}

static struct sim_volume *identify(unsigned pool, const char *name, const struct id *id)
{
    for (unsigned i = 0; i < history.count; i++)
        if (history.volumes[i].pool == pool && id_equal(&history.volumes[i].id, id))
            return &history.volumes[i];
    struct sim_volume *volume = history_find(pool, name);
    if (!volume || (!id_is_none(&volume->id) && !volume->existence.is_doubtful))
        violation("there is a volume %s that nobody made", name);
    volume->id = *id;
    return volume;
}

static void note_opening(struct nbdkit *holder, moment began)
{
    struct manifest manifest;
    struct error err;
    struct sim_volume *volume =
        identify(holder_pool(holder), holder_volume_name(holder), &holder->options.target.volume);
    if (volume->existence.deleted < began)
        violation("a deleted volume returns: %s is attached", volume->name);
    if (mirror_manifest(array_volume_mirror(holder->stack->array), &manifest, &err))
        violation("a holder does not know its snapshots: %s", err.text);
    decide_era(volume, &manifest);
    check_size(volume, holder->stack->device.top->size, volume->era->least_size);
    holder->view->base = volume->era->base;
    model_opening(holder->view);
    holder->view->opening = began;
    model_opened(holder->view);
}

void history_reset(void)
{
    history.count = history.eras = history.takes = 0;
    history.may_keep_layers = false;
    site.note_opening = note_opening;
}

static struct sim_snapshot *snapshot_of_entry(struct sim_volume *volume,
                                              const struct snapshot_entry *entry)
{
    for (struct sim_snapshot *snapshot = volume->snapshots + volume->count;
         snapshot-- > volume->snapshots;)
        if (id_equal(&snapshot->picture->id, &entry->id))
            return snapshot;
    EACH_SNAPSHOT_OF (snapshot, volume)
        if (!strcmp(snapshot->name, entry->name))
            return snapshot;
    EACH_SNAPSHOT_OF (snapshot, volume)
        if (!*snapshot->name) {
            snprintf(snapshot->name, sizeof snapshot->name, "%s", entry->name);
            return snapshot;
        }
    violation("%s has a snapshot @%s that nobody took", volume->name, entry->name);
}

static void check_manifest(struct sim_volume *volume, const struct manifest *manifest, moment began,
                           bool ends_doubts)
{
    EACH_SNAPSHOT (entry, manifest) {
        if (entry->is_temporary)
            continue;
        struct sim_snapshot *snapshot = snapshot_of_entry(volume, entry);
        if (snapshot->existence.deleted < began)
            violation("a deleted snapshot returns: %s@%s is listed", volume->name, entry->name);
        history_check_entry(snapshot, entry);
    }
    EACH_SNAPSHOT_OF (snapshot, volume) {
        bool is_listed = manifest_find(manifest, &snapshot->picture->id);
        if (!is_listed && !snapshot->existence.is_doubtful)
            violation("%s@%s was taken, and is gone", volume->name, snapshot->name);
        if (ends_doubts)
            snapshot->existence = (struct existence){false, is_listed ? NEVER : model_now()};
    }
}

static void check_volume(struct sim_volume *volume, struct census *census, struct volume *listed,
                         moment began, bool ends_doubts)
{
    struct manifest manifest;
    struct error err;
    if (volume->existence.deleted < began)
        violation("a deleted volume returns: %s is listed", volume->name);
    if (volume_load_manifest(census, listed, &manifest, &err)) {
        if (ends_doubts)
            violation("no recovery: the snapshots of %s are unknown: %s", volume->name, err.text);
        return;
    }
    check_manifest(volume, &manifest, began, ends_doubts);
    if (ends_doubts || !volume->next_era)
        decide_era(volume, &manifest);
    if (!volume->next_era)
        check_size(volume, listed->outline.size, volume->era->least_size);
    if (ends_doubts) {
        volume->existence.is_doubtful = false;
        volume->era->least_size = listed->outline.size;
    }
}

/* Only all the servers together know every label and tombstone. */
static bool has_heard_all(struct census *census)
{
    EACH_PEER (peer, census)
        if (!peer->link)
            return false;
    return true;
}

void history_check_listing(unsigned pool, struct census *census, moment began, bool ends_doubts)
{
    bool is_listed[MAX_FAMILY] = {0};
    if (!has_heard_all(census)) {
        if (ends_doubts)
            violation("no recovery: a server does not answer");
        return;
    }
    for (size_t i = 0; i < census->count; i++) {
        struct volume *listed = census->volumes[i];
        if (!volume_exists(listed))
            continue;
        struct sim_volume *volume = identify(pool, listed->name, &listed->id);
        is_listed[volume - history.volumes] = true;
        check_volume(volume, census, listed, began, ends_doubts);
    }
    EACH_VOLUME (volume) {
        if (volume->pool != pool || is_listed[volume - history.volumes])
            continue;
        if (!volume->existence.is_doubtful)
            violation("volume %s was made, and is gone", volume->name);
        if (ends_doubts)
            history_note_deletion(volume);
    }
}
