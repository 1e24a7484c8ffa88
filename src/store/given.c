#include "store/given.h"

#include "store/disk_id.h"
#include "store/file_disk.h"
#include "store/nbd_disk.h"
#include "store/redescribe.h"

#include <inttypes.h>
#include <sys/xattr.h>
#include <unistd.h>

#define HEADER_ATTRIBUTE "user.jbod.header"
#define START_AFRESH "to serve these disks as a new JBOD, give --forget-checksums"

static int open_disks(struct store *store, const struct store_options *options, struct error *err)
{
    struct description *description = &store->description;
    if (geometry_check(options->path_count, 1, err))
        return err->code;
    *description = (struct description){.is_given = true, .disks = options->path_count};
    for (size_t i = 0; i < options->path_count; i++) {
        const char *path = options->paths[i];
        for (size_t earlier = 0; earlier < i; earlier++)
            if (strcmp(path, options->paths[earlier]) == 0)
                return FAIL(err, EINVAL, "disk %s is listed twice", path);
        if ((is_nbd_uri(path) ? nbd_disk_open : file_disk_open)(path, options->read_only,
                                                                &store->disks[i], err))
            return err->code;
        store->disk_count++;
        if (!(store->facts[i].name = strdup(path)))
            return FAIL_MEMORY(err);
        description->given[i] = (struct given_disk){disk_id_of(path), store->disks[i]->size};
        description->identity = disk_id_mix(description->identity, path, store->disks[i]->size);
        if (is_nbd_uri(path))
            store->host_boot = (struct id){0};
    }
    return 0;
}

static bool is_at(const struct store *store, size_t disk, const struct description *recorded,
                  size_t place)
{
    return place < recorded->disks &&
           id_equal(&store->description.given[disk].id, &recorded->given[place].id);
}

/* Disks that were recorded take their places, and the others fill what is left, in order. */
static void find_places(const struct store *store, const struct description *recorded,
                        size_t disk_at[EXT_MAX_DISKS])
{
    size_t count = store->disk_count;
    bool placed[EXT_MAX_DISKS];
    for (size_t i = 0; i < count; i++) /* Of disks with one serial, none moves. */
        disk_at[i] = (placed[i] = is_at(store, i, recorded, i)) ? i : count;
    for (int strict = 1; strict >= 0; strict--)
        for (size_t place = 0; place < count; place++)
            for (size_t disk = 0; disk < count && disk_at[place] == count; disk++)
                if (!placed[disk] && (!strict || is_at(store, disk, recorded, place))) {
                    placed[disk] = true;
                    disk_at[place] = disk;
                }
}

static void arrange(struct store *store, const struct description *recorded)
{
    size_t disk_at[EXT_MAX_DISKS] = {0};
    struct {
        struct block *block;
        struct integrity_disk facts;
        struct given_disk given;
    } before[EXT_MAX_DISKS];
    find_places(store, recorded, disk_at);
    for (size_t i = 0; i < store->disk_count; i++) {
        before[i].block = store->disks[i];
        before[i].facts = store->facts[i];
        before[i].given = store->description.given[i];
    }
    for (size_t i = 0; i < store->disk_count; i++) {
        store->disks[i] = before[disk_at[i]].block;
        store->facts[i] = before[disk_at[i]].facts;
        store->description.given[i] = before[disk_at[i]].given;
        if (disk_at[i] != i)
            log_line(store->log,
                     "disk %s is given as number %zu, but takes its place as number %zu",
                     store->facts[i].name, disk_at[i] + 1, i + 1);
    }
}

/* Only the last disk may be larger than it was, and only new ones may follow it. */
static int compare_geometry(struct store *store, const struct store_options *options,
                            const struct description *recorded, struct error *err)
{
    const struct description *now = &store->description;
    bool grown = now->disks > recorded->disks, known = true;
    if (now->disks < recorded->disks)
        return FAIL(err, EINVAL,
                    "%s records %" PRIu64 " disks, and a JBOD never shrinks; " START_AFRESH,
                    options->state_path, recorded->disks);
    for (size_t i = 0; i < recorded->disks; i++) {
        uint64_t size = now->given[i].size, was = recorded->given[i].size;
        if (size < was || (size > was && i + 1 < recorded->disks))
            return FAIL(err, EINVAL,
                        "disk %s has %" PRIu64 " bytes, but %s records %" PRIu64 "; " START_AFRESH,
                        store->facts[i].name, size, options->state_path, was);
        grown |= size > was;
        known &= is_at(store, i, recorded, i);
    }
    if (grown && !options->grow)
        return FAIL(err, EINVAL,
                    "the disks are more or larger than %s records, which contradicts it; to extend "
                    "the JBOD, give --grow; " START_AFRESH,
                    options->state_path);
    if (grown && !known)
        return FAIL(err, EINVAL, "not all the disks that %s records are given, so it cannot grow",
                    options->state_path);
    store->has_grown = grown;
    return 0;
}

static int follow_layout(struct store *store, const struct store_options *options,
                         const struct description *recorded, struct error *err)
{
    struct description *now = &store->description;
    arrange(store, recorded);
    now->identity = recorded->identity;
    now->checksums = recorded->checksums;
    now->header_size = recorded->header_size;
    int rc = compare_geometry(store, options, recorded, err);
    if (rc && !options->forget_checksums)
        return rc;
    store->is_redescribed = rc;
    for (size_t i = 0; !rc && i < recorded->disks; i++) {
        struct integrity_disk *facts = &store->facts[i];
        store->is_redescribed |= facts->is_stranger = !is_at(store, i, recorded, i);
        if (!facts->is_stranger && !is_nbd_uri(facts->name))
            facts->mtime = file_disk_mtime(store->disks[i]);
    }
    if (store->is_redescribed) /* A copy may be an old one, so no client may resume on it. */
        now->identity = id_random();
    return 0;
}

/* Only the sums can tell whether the disks are in their order, so each must prove its place. */
static int redescribe_given(struct store *store, struct error *err)
{
    for (size_t i = 0; i < store->disk_count; i++)
        store->facts[i].is_stranger = true;
    return redescribe_begin(store, err);
}

static int open_state(struct store *store, const struct store_options *options, struct error *err)
{
    const char *state = options->state_path;
    store->description_path = file_path_of("%s.layout", state);
    store->body.table_path = file_path_of("%s.sums", state);
    store->header_path = file_path_of("%s.header", state);
    store->state_path = file_path_of("%s", state);
    store->note_path = file_path_of("%s.note", state);
    if (history_load(&store->history, state, store->read_only, err))
        return err->code;
    /* Removing the state file starts afresh, but must not drop a header. */
    struct description recorded;
    int rc = description_load(store->description_path.text, true, &recorded, err);
    if (!rc && (store->history.record.has_layout || recorded.header_size))
        return follow_layout(store, options, &recorded, err);
    if (rc && !description_is_lost(rc))
        return rc;
    if (options->redescribe)
        return rc ? redescribe_given(store, err) : follow_layout(store, options, &recorded, err);
    if (rc && (store->history.record.has_layout || !access(store->header_path.text, F_OK)))
        return redescribe_advise(store, err);
    store->is_redescribed = true;
    return 0;
}

int given_open(struct store *store, const struct store_options *options, struct error *err)
{
    if (open_disks(store, options, err) || (options->state_path && open_state(store, options, err)))
        return err->code;
    if (options->grow && !options->state_path)
        log_line(store->log, "without --state, a JBOD with more disks is a new one to its client");
    for (size_t i = 0; !store->description.header_size && i < store->disk_count; i++) {
        const char *name = store->facts[i].name;
        if (!is_nbd_uri(name) && getxattr(name, HEADER_ATTRIBUTE, NULL, 0) >= 0)
            return FAIL(err, EINVAL,
                        "disk %s belongs to a mirror whose label is kept with its --state; give "
                        "that, or to serve it alone run: setfattr -x " HEADER_ATTRIBUTE " FILE",
                        name);
    }
    return 0;
}

void given_note_header(const struct store *store, bool has_header)
{
    const char *name = store->facts[0].name;
    if (!store->description.is_given || is_nbd_uri(name))
        return;
    if (has_header)
        setxattr(name, HEADER_ATTRIBUTE, "1", 1, 0);
    else
        removexattr(name, HEADER_ATTRIBUTE);
}
