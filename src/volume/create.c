/* Creates a volume. It gets its name last, so nobody can see one that is not whole:
 *
 *     lock      the name, on a majority of the servers, and see that it is free
 *     make      a JBOD on each chosen server, under a draft record, and label it
 *     publish   the name, on every server that answers
 *
 * A draft that a crash leaves is invisible, and pool_repair deletes it. */

#include "array/create.h"
#include "util/parse.h"
#include "volume/internal.h"

#include "volume/draft.h"
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

struct creation {
    struct census *census;
    const struct volume_order *order;
    struct manifest manifest; /* For a clone. */
    bool is_draft;
    struct volume volume;
    struct writer writer;
    struct label label;
    struct peer *peers[MAX_COPIES]; /* As in the roster. */
    struct error failures[MAX_COPIES];
    unsigned taken;
};

static void add_member(struct creation *creation, struct peer *peer, enum copy_state state)
{
    creation->peers[creation->label.roster_size] = peer;
    creation->taken |= peer_bit(creation->census, peer);
    struct roster_entry *entry = create_roster_entry(&creation->label, peer->address.text);
    entry->server = peer->id;
    entry->state = state;
}

/* A server that is down still counts, so that an outage does not halve the default. */
static uint32_t default_copies(struct census *census)
{
    unsigned for_data = 0;
    EACH_PEER (peer, census)
        for_data += peer->is_listed && !peer->is_witness;
    return for_data > 1 ? 2 : 1;
}

static int add_named_copy(struct creation *creation, const struct address *address,
                          struct error *err)
{
    struct peer *peer = census_meet(creation->census, address);
    if (!peer || !peer->is_listed)
        return FAIL(err, EINVAL, "%s is not one of the pool's servers; add it to the list first",
                    address->text);
    if (!peer->link)
        return FAIL(err, ENOTCONN, "%s", peer->failure.text);
    if (creation->taken & peer_bit(creation->census, peer))
        return FAIL(err, EINVAL, "--on names %s twice, and a server keeps one copy",
                    peer->address.text);
    if (peer->is_witness)
        return FAIL(err, EINVAL, "%s was started with --witness, so it takes no copy",
                    address->text);
    add_member(creation, peer, COPY_IN_SYNC);
    return 0;
}

static int choose_members(struct creation *creation, const struct volume_order *order,
                          struct error *err)
{
    struct census *census = creation->census;
    struct label *label = &creation->label;
    census_update_room(census);
    for (size_t i = 0; i < order->on.count; i++)
        if (add_named_copy(creation, &order->on.items[i], err))
            return err->code;
    struct peer *peer;
    while (label->roster_size < label->shape.copies && id_is_none(&order->origin)) {
        if (!(peer = place_copy(census, creation->taken)))
            return refuse_too_few_servers(census, label->shape.copies, label->roster_size, err);
        add_member(creation, peer, COPY_IN_SYNC);
    }
    if (label->shape.copies == 2 && label->roster_size == 2 &&
        (peer = place_witness(census, creation->taken)))
        add_member(creation, peer, COPY_WITNESS);
    label->needs_majority = label->roster_size >= VOTERS_FOR_MAJORITY;
    label->is_closed = true;
    return 0;
}

static int start_from_origin(const struct creation *creation, struct block *disk, struct error *err)
{
    const struct manifest *manifest = &creation->manifest;
    struct remote_port remote = port_of_remote(disk, NULL);
    struct layer_request rebase = {LAYER_REBASE, .layer = manifest->origin,
                                   .offset = manifest->rollback};
    struct layer_request settle = {LAYER_SETTLE, .layer = creation->label.manifest};
    if (port_propose(&remote.port, manifest, 0, err) || port_order(&remote.port, rebase, err))
        return err->code;
    return port_order(&remote.port, settle, err);
}

static int make_and_label(struct creation *creation, size_t index, struct error *err)
{
    struct label label = creation->label;
    struct peer *peer = creation->peers[index];
    struct remote_options options = {.target = creation->census->target,
                                     .writer = &creation->writer};
    struct block *disk;
    options.target.address = peer->address;
    options.target.volume = creation->volume.id;
    label.member = label.roster[index].member;
    if (member_make(peer, &creation->volume,
                    label.roster[index].state == COPY_WITNESS ? 0 : label.data_size, err) ||
        remote_open(&options, NULL, &disk, err))
        return error_nonzero(err->code);
    int rc = create_header(disk, &label, err);
    if (!rc && !id_is_none(&label.manifest) && label.roster[index].state != COPY_WITNESS)
        rc = start_from_origin(creation, disk, err);
    block_close(disk);
    return rc;
}

static void make_nth(void *context, size_t index)
{
    struct creation *creation = context;
    creation->failures[index].code = make_and_label(creation, index, &creation->failures[index]);
}

static int make_and_publish(struct creation *creation, struct error *err)
{
    struct census *census = creation->census;
    struct volume *volume = &creation->volume;
    workers_run(census->workers, creation->label.roster_size, make_nth, creation);
    for (size_t i = 0; i < creation->label.roster_size; i++)
        if (creation->failures[i].code)
            return FAIL(err, creation->failures[i].code, "%s", creation->failures[i].text);
    if (creation->is_draft)
        return 0;
    volume->revision = REVISION_FIRST;
    outline_of_label(&creation->label, &volume->outline);
    creation->taken = UINT_MAX; /* From here on, any server may know the name. */
    return catalog_publish(census, volume, true, err);
}

static void announce(const struct creation *creation)
{
    const struct label *label = &creation->label;
    log_sink note = creation->census->observer.note;
    char places[LOG_LINE_SIZE] = "";
    for (size_t i = 0, used = 0; i < label->roster_size; i++, used = strlen(places))
        snprintf(places + used, sizeof places - used, "%s %s",
                 !i                                       ? ""
                 : label->roster[i].state == COPY_WITNESS ? ", with a witness on"
                                                          : " and",
                 label->roster[i].address);
    log_line(note, "created volume %s of %s on%s", creation->volume.name,
             size_format(label->data_size).text, places);
    if (label->roster_size < label->shape.copies)
        log_line(creation->census->observer.warn,
                 "it lacks a copy, since a copy of its parent is away or behind; 'jbodctl pool "
                 "repair' adds that");
    else if (label->roster_size == 1)
        log_line(note, "It has one copy. Two would survive the loss of a server, and with a third "
                       "server as their witness it would also fail over by itself.");
    else if (label->roster_size == 2)
        log_line(
            note,
            "With a third server as its witness, even a small one, it could also be attached "
            "while one server is down. 'jbodctl pool repair' adds that once the pool has one.");
}

struct volume *draft_find(struct census *census, const char *name)
{
    for (size_t i = 0; i < census->count; i++) {
        struct volume *volume = census->volumes[i];
        if (volume->round == census->round && !volume->is_deleted && !volume_exists(volume) &&
            strcmp(volume->name, name) == 0 && volume->outline.count &&
            volume->outline.is_unfinished)
            return volume;
    }
    return NULL;
}

static int delete_leftovers(struct census *census, const char *name, struct error *err)
{
    for (struct volume *draft; (draft = draft_find(census, name));)
        if (catalog_delete(census, draft, census_answering(census), err) || !draft->is_deleted)
            return error_nonzero(err->code);
    return 0;
}

static void label_as_clone(struct creation *creation)
{
    struct manifest *manifest = &creation->manifest;
    manifest->rollback = random_token();
    manifest->origin = creation->order->origin;
    manifest->origin_volume = creation->order->origin_volume;
    creation->label.manifest = manifest_digest(manifest);
}

static int create(struct creation *creation, const struct volume_order *order, struct error *err)
{
    struct census *census = creation->census;
    uint64_t size = order->size;
    uint32_t copies = order->copies     ? order->copies
                      : order->on.count ? (uint32_t)order->on.count
                                        : default_copies(census);
    if (volume_fit_size(&size, err) || volume_check_copies(copies, err))
        return err->code;
    if (order->on.count > copies)
        return FAIL(err, EINVAL, "--on names %zu servers, which is more than --copies %u",
                    order->on.count, copies);
    if (catalog_lock(census, order->name, true, err) ||
        catalog_check_free(census, order->name, err) || delete_leftovers(census, order->name, err))
        return err->code;

    struct volume *volume = &creation->volume;
    struct array_shape shape = {id_random(), LEVEL_MIRROR, 1, copies, 0, VOLUME_HEADER_SIZE, true};
    volume->id = shape.array;
    snprintf(volume->name, sizeof volume->name, "%s", order->name);
    create_label(&shape, 0, size, creation->writer.name, &creation->label);
    creation->label.is_unfinished = creation->is_draft;
    if (!id_is_none(&order->origin))
        label_as_clone(creation);
    if (choose_members(creation, order, err))
        return err->code;
    int rc = make_and_publish(creation, err);
    struct error ignored; /* What is left is a draft, or a whole volume. */
    if (rc)
        catalog_delete(census, volume, creation->taken & census_answering(census), &ignored);
    else if (!creation->is_draft)
        announce(creation);
    return rc;
}

static int find_made(struct census *census, const char *name, struct volume **draft,
                     struct error *err)
{
    if (census_take(census, name, err))
        return err->code;
    return (*draft = draft_find(census, name))
               ? 0
               : FAIL(err, ENOTCONN, "its servers no longer answer");
}

/* With `draft`, it stays one. */
static int make_volume(struct census *census, const struct volume_order *order,
                       struct volume **draft, struct error *err)
{
    struct creation *creation = calloc(1, sizeof *creation);
    if (!creation)
        return FAIL_MEMORY(err);
    creation->census = census;
    creation->order = order;
    creation->is_draft = draft;
    creation->writer.name = random_token();
    int rc = create(creation, order, err);
    if (!rc && draft)
        rc = find_made(census, order->name, draft, err);
    if (rc || !draft)
        catalog_unlock(census);
    free(creation);
    return rc;
}

int volume_create(struct census *census, const struct volume_order *order, struct error *err)
{
    return make_volume(census, order, NULL, err);
}

int volume_draft(struct census *census, const struct volume_order *order, struct volume **draft,
                 struct error *err)
{
    return make_volume(census, order, draft, err);
}

int volume_publish(struct census *census, struct volume *draft, struct error *err)
{
    int rc = census_refresh(census, draft, err);
    if (!rc && (draft->is_deleted || !draft->outline.count))
        rc = FAIL(err, ENOTCONN, "%s was deleted meanwhile, or its servers no longer answer",
                  draft->name);
    if (!rc) {
        draft->revision = REVISION_FIRST;
        if ((rc = catalog_publish(census, draft, true, err)))
            volume_abandon(census, draft);
    }
    catalog_unlock(census);
    return rc;
}

void volume_abandon(struct census *census, struct volume *draft)
{
    struct error ignored; /* What is left is a draft, or a whole volume. */
    catalog_delete(census, draft, census_answering(census), &ignored);
    catalog_unlock(census);
}
