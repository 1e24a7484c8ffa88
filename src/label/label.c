#include "label/label.h"

#include "util/numbers.h"
#include "util/seal.h"

enum { MAGIC_SIZE = 8, PLAIN_VERSION = 1, GROWN_VERSION = 2, VOLUME_VERSION = 3 };
/* What follows the roster is optional: the first release writes zeros there, which are safe. */
enum { NOTES_OFFSET = 1616, NOTE_HELD = 1 };
static const char MAGIC[] = "JBODLABL";
static const char *const LEVEL_NAMES[] = {"", "linear", "stripe", "mirror", "raid10"};

const char *level_name(enum array_level level)
{
    return LEVEL_NAMES[level];
}

const char *copy_state_name(enum copy_state state)
{
    if (state == COPY_WITNESS)
        return "witness";
    return state == COPY_IN_SYNC ? "in sync" : state == COPY_STALE ? "stale" : "to be rebuilt";
}

int level_parse(const char *name, enum array_level *level, struct error *err)
{
    static const char *const MD_NUMBERS[] = {
        [LEVEL_STRIPE] = "0", [LEVEL_MIRROR] = "1", [LEVEL_RAID10] = "10"};
    const char *number = strncmp(name, "raid", 4) == 0 ? name + 4 : name;
    for (*level = LEVEL_LINEAR; *level <= LEVEL_RAID10; ++*level)
        if (strcmp(name, level_name(*level)) == 0 ||
            (MD_NUMBERS[*level] && strcmp(number, MD_NUMBERS[*level]) == 0))
            return 0;
    return FAIL(err, EINVAL, "level '%.40s' is not linear, stripe, mirror or raid10", name);
}

bool shape_equal(const struct array_shape *a, const struct array_shape *b)
{
    return id_equal(&a->array, &b->array) && a->level == b->level &&
           (a->mirrors == b->mirrors || a->level == LEVEL_LINEAR) && a->is_volume == b->is_volume &&
           (a->copies == b->copies || a->is_volume) && a->chunk == b->chunk &&
           a->data_offset == b->data_offset;
}

const struct roster_entry *label_find(const struct label *label, const struct id *member)
{
    for (size_t i = 0; i < label->roster_size; i++)
        if (id_equal(&label->roster[i].member, member))
            return &label->roster[i];
    return NULL;
}

void marker_encode(uint8_t bytes[MARKER_SIZE])
{
    put_text(&bytes, MARKER_SIZE, "nbdkit-jbod array member\n");
}

void label_encode(const struct label *label, uint8_t bytes[LABEL_SIZE])
{
    uint8_t *at = memset(bytes, 0, LABEL_SIZE);
    put_bytes(&at, MAGIC_SIZE, MAGIC);
    put_number(&at, 4,
               label->shape.is_volume ? VOLUME_VERSION
               : label->has_growth    ? GROWN_VERSION
                                      : PLAIN_VERSION);
    put_bytes(&at, ID_SIZE, &label->shape.array);
    put_number(&at, 4, label->shape.level);
    put_number(&at, 4, label->shape.mirrors);
    put_number(&at, 4, label->shape.copies);
    put_number(&at, 8, label->shape.chunk);
    put_number(&at, 8, label->shape.data_offset);
    put_number(&at, 4, label->mirror);
    put_number(&at, 8, label->data_size);
    put_number(&at, 8, label->region_size);
    put_bytes(&at, ID_SIZE, &label->member);
    put_number(&at, 8, label->writer);
    put_number(&at, 8, label->events);
    put_number(&at, 4, label->roster_size);
    for (size_t i = 0; i < label->roster_size; i++) {
        const struct roster_entry *entry = &label->roster[i];
        put_bytes(&at, ID_SIZE, &entry->member);
        put_bytes(&at, ID_SIZE, &entry->replaces);
        put_number(&at, 4, entry->state);
        put_number(&at, 8, entry->seen_writer);
        put_number(&at, 8, entry->seen_events);
        put_number(&at, 8, entry->tried_writer);
        put_text(&at, LABEL_ADDRESS_SIZE, entry->address);
    }
    at = bytes + NOTES_OFFSET;
    for (size_t i = 0; i < MAX_ANCESTORS; i++) {
        put_number(&at, 8, label->ancestors[i].writer);
        put_number(&at, 8, label->ancestors[i].events);
    }
    for (size_t i = 0; i < label->roster_size; i++) {
        put_number(&at, 1, label->roster[i].is_failed_by_operator ? NOTE_HELD : 0);
        put_number(&at, 4, label->roster[i].rebuilt);
    }
    seal(bytes, LABEL_SIZE);
}

static bool shape_is_possible(const struct array_shape *shape)
{
    bool striped = shape->level == LEVEL_STRIPE || shape->level == LEVEL_RAID10;
    return shape->level >= LEVEL_LINEAR && shape->level <= LEVEL_RAID10 && shape->mirrors >= 1 &&
           shape->mirrors <= MAX_MEMBERS && shape->copies >= 1 && shape->copies <= MAX_COPIES &&
           (striped ? is_power_of_two(shape->chunk) : shape->chunk == 0) &&
           shape->data_offset >= HEADER_SIZE && shape->data_offset % HEADER_PAGE == 0;
}

static bool geometry_is_possible(const struct label *label)
{
    return shape_is_possible(&label->shape) && label->mirror < label->shape.mirrors &&
           label->data_size && label->data_size % max_u64(label->shape.chunk, HEADER_PAGE) == 0 &&
           range_fits(label->shape.data_offset, label->data_size, INT64_MAX) &&
           is_power_of_two(label->region_size) && label->region_size >= HEADER_PAGE &&
           divide_up(label->data_size, label->region_size) <= MAX_REGIONS &&
           label->events < INT64_MAX;
}

static bool decode_roster(const uint8_t *at, struct label *label)
{
    uint64_t size = get_number(&at, 4);
    for (label->roster_size = 0; label->roster_size < min_u64(size, MAX_COPIES);) {
        struct roster_entry *entry = &label->roster[label->roster_size];
        get_bytes(&at, ID_SIZE, &entry->member);
        get_bytes(&at, ID_SIZE, &entry->replaces);
        entry->state = (enum copy_state)get_number(&at, 4);
        entry->seen_writer = get_number(&at, 8);
        entry->seen_events = get_number(&at, 8);
        entry->tried_writer = get_number(&at, 8);
        get_text(&at, LABEL_ADDRESS_SIZE, entry->address);
        if (entry->state < COPY_IN_SYNC ||
            entry->state > (label->shape.is_volume ? COPY_WITNESS : COPY_EMPTY) ||
            id_is_none(&entry->member) || id_equal(&entry->member, &entry->replaces) ||
            label_find(label, &entry->member))
            return false;
        label->roster_size++;
    }
    return size >= 1 && size <= MAX_COPIES;
}

int label_decode(const uint8_t bytes[LABEL_SIZE], struct label *label, struct error *err)
{
    const uint8_t *at = bytes;
    if (!get_magic(&at, MAGIC_SIZE, MAGIC) || !is_sealed(bytes, LABEL_SIZE))
        return FAIL(err, ENODATA, "its label is damaged");
    unsigned version = (unsigned)get_number(&at, 4);
    if (version < PLAIN_VERSION || version > VOLUME_VERSION)
        return FAIL(err, ENOTSUP,
                    "its label has format version %u, which is unknown to this release", version);
    memset(label, 0, sizeof *label);
    label->has_growth = version == GROWN_VERSION;
    label->shape.is_volume = version == VOLUME_VERSION;
    get_bytes(&at, ID_SIZE, &label->shape.array);
    label->shape.level = (enum array_level)get_number(&at, 4);
    label->shape.mirrors = (uint32_t)get_number(&at, 4);
    label->shape.copies = (uint32_t)get_number(&at, 4);
    label->shape.chunk = get_number(&at, 8);
    label->shape.data_offset = get_number(&at, 8);
    label->mirror = (uint32_t)get_number(&at, 4);
    label->data_size = get_number(&at, 8);
    label->region_size = get_number(&at, 8);
    get_bytes(&at, ID_SIZE, &label->member);
    label->writer = get_number(&at, 8);
    label->events = get_number(&at, 8);
    if (!decode_roster(at, label) || !geometry_is_possible(label))
        return FAIL(err, EINVAL, "its label describes an impossible array");
    at = bytes + NOTES_OFFSET;
    for (size_t i = 0; i < MAX_ANCESTORS; i++) {
        label->ancestors[i].writer = get_number(&at, 8);
        label->ancestors[i].events = get_number(&at, 8);
    }
    for (size_t i = 0; i < label->roster_size; i++) {
        label->roster[i].is_failed_by_operator = get_number(&at, 1) & NOTE_HELD;
        label->roster[i].rebuilt = (uint32_t)get_number(&at, 4);
    }
    return 0;
}

void growth_encode(const struct label *label, uint8_t bytes[LABEL_SIZE])
{
    const struct growth *growth = &label->growth;
    uint8_t *at = memset(bytes, 0, LABEL_SIZE);
    put_number(&at, 8, label->writer);
    put_number(&at, 8, label->events);
    put_number(&at, 8, growth->base_size);
    put_number(&at, 8, growth->origin);
    for (size_t i = 0; i < MAX_MEMBERS; i++)
        put_number(&at, 8, growth->origins[i]);
    put_number(&at, 4, growth->extra_count);
    for (size_t i = 0; i < growth->extra_count; i++) {
        put_number(&at, 1, growth->extra_parts[i]);
        put_number(&at, 8, growth->extra_sizes[i]);
    }
    seal(bytes, LABEL_SIZE);
}

int growth_decode(const uint8_t bytes[LABEL_SIZE], struct label *label, struct error *err)
{
    struct growth *growth = &label->growth;
    const uint8_t *at = bytes;
    if (!is_sealed(bytes, LABEL_SIZE) || get_number(&at, 8) != label->writer ||
        get_number(&at, 8) != label->events)
        return FAIL(err, ENODATA, "its label is damaged");
    growth->base_size = get_number(&at, 8);
    growth->origin = get_number(&at, 8);
    for (size_t i = 0; i < MAX_MEMBERS; i++)
        growth->origins[i] = get_number(&at, 8);
    growth->extra_count = (uint32_t)get_number(&at, 4);
    bool is_possible = label->shape.level == LEVEL_LINEAR && growth->extra_count <= MAX_EXTRAS &&
                       growth->base_size <= label->data_size &&
                       growth->base_size % HEADER_PAGE == 0;
    for (size_t i = 0; is_possible && i < growth->extra_count; i++) {
        growth->extra_parts[i] = (uint8_t)get_number(&at, 1);
        growth->extra_sizes[i] = get_number(&at, 8);
        is_possible = growth->extra_parts[i] < label->shape.mirrors && growth->extra_sizes[i] &&
                      growth->extra_sizes[i] % HEADER_PAGE == 0;
    }
    return is_possible ? 0 : FAIL(err, EINVAL, "its label describes an impossible array");
}

enum {
    NEEDS_MAJORITY = 1,
    IS_CLOSED = 2,
    IS_RESTARTING = 4,
    IS_UNFINISHED = 8,
    IS_ROLLING_BACK = 16
};
enum { FEATURE_SNAPSHOTS = 2, MANIFEST_OFFSET = 256 };

void votes_encode(const struct label *label, uint8_t bytes[LABEL_SIZE])
{
    uint8_t *at = memset(bytes, 0, LABEL_SIZE);
    put_number(&at, 8, label->writer);
    put_number(&at, 8, label->events);
    /* These are the features that a reader must know. */
    put_number(&at, 4, id_is_none(&label->manifest) ? 0 : FEATURE_SNAPSHOTS);
    put_number(&at, 8, label->term);
    put_number(&at, 1,
               (label->needs_majority ? NEEDS_MAJORITY : 0) | (label->is_closed ? IS_CLOSED : 0) |
                   (label->is_restarting ? IS_RESTARTING : 0) |
                   (label->is_unfinished ? IS_UNFINISHED : 0) |
                   (label->is_rolling_back ? IS_ROLLING_BACK : 0));
    for (size_t i = 0; i < label->roster_size; i++) {
        put_bytes(&at, ID_SIZE, &label->roster[i].server);
        put_number(&at, 1, label->roster[i].votes);
    }
    memcpy(bytes + MANIFEST_OFFSET, &label->manifest, ID_SIZE);
    seal(bytes, LABEL_SIZE);
}

int votes_decode(const uint8_t bytes[LABEL_SIZE], struct label *label, struct error *err)
{
    const uint8_t *at = bytes;
    if (!is_sealed(bytes, LABEL_SIZE) || get_number(&at, 8) != label->writer ||
        get_number(&at, 8) != label->events)
        return FAIL(err, ENODATA, "its label is damaged");
    unsigned features = (unsigned)get_number(&at, 4);
    if (features & ~(unsigned)FEATURE_SNAPSHOTS)
        return FAIL(err, ENOTSUP, "its label has features (%#x) that are unknown to this release",
                    features);
    label->term = get_number(&at, 8);
    uint64_t flags = get_number(&at, 1);
    label->needs_majority = flags & NEEDS_MAJORITY;
    label->is_closed = flags & IS_CLOSED;
    label->is_restarting = flags & IS_RESTARTING;
    label->is_unfinished = flags & IS_UNFINISHED;
    label->is_rolling_back = features && flags & IS_ROLLING_BACK;
    label->manifest = (struct id){0};
    if (features)
        memcpy(&label->manifest, bytes + MANIFEST_OFFSET, ID_SIZE);
    for (size_t i = 0; i < label->roster_size; i++) {
        get_bytes(&at, ID_SIZE, &label->roster[i].server);
        label->roster[i].votes = get_number(&at, 1);
    }
    if (label->shape.level != LEVEL_MIRROR || label->shape.mirrors != 1 ||
        label->shape.data_offset < VOLUME_RECORDS_SIZE || label->term >= INT64_MAX)
        return FAIL(err, EINVAL, "its label describes an impossible volume");
    return 0;
}

int label_decode_page(const uint8_t page[HEADER_PAGE], struct label *label, struct error *err)
{
    int rc = label_decode(page, label, err);
    if (!rc && label->has_growth)
        rc = growth_decode(page + LABEL_SIZE, label, err);
    if (!rc && label->shape.is_volume)
        rc = votes_decode(page + LABEL_SIZE, label, err);
    return rc;
}
