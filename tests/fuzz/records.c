/* Stored binary records. Each is tried as it is and then sealed, to get past the checksum. */
#include "../unit/sample_label.h"
#include "fuzz.h"
#include "label/lineage.h"
#include "label/regions.h"
#include "store/history.h"
#include "store/note.h"
#include "util/file.h"
#include "util/seal.h"

#include <stdio.h>
#include <unistd.h>

enum { SECTOR = 512 };

static void check_bitmap(const uint8_t bytes[HEADER_PAGE], uint32_t count)
{
    struct regions set, again;
    uint8_t encoded[HEADER_PAGE];
    bitmap_decode(bytes, count, &set);
    assert(regions_first(&set, (struct region_span){count, MAX_REGIONS}) == MAX_REGIONS);
    bitmap_encode(&set, count, encoded);
    bitmap_decode(encoded, count, &again);
    assert(memcmp(&set, &again, sizeof set) == 0);
}

static void check_header(const uint8_t bytes[LABEL_SIZE + HEADER_PAGE])
{
    struct label label, again;
    struct error err;
    if (!accepted(label_decode(bytes, &label, &err), &err))
        return;
    uint8_t encoded[LABEL_SIZE];
    label_encode(&label, encoded);
    if (label_decode(encoded, &again, &err))
        abort();
    assert(shape_equal(&label.shape, &again.shape) && label.roster_size == again.roster_size);
    assert((lineage_judge(&label, &again) == LINEAGE_UNLISTED) ==
           !label_find(&label, &label.member));
    check_line(level_name(label.shape.level));
    check_bitmap(bytes + LABEL_SIZE, (uint32_t)divide_up(label.data_size, label.region_size));
}

/* A label, then its bitmap. */
static void run_label(const uint8_t *data, size_t size)
{
    uint8_t bytes[LABEL_SIZE + HEADER_PAGE] = {0};
    memcpy(bytes, data, min_u64(size, sizeof bytes));
    check_header(bytes);
    seal(bytes, LABEL_SIZE);
    for (uint8_t *sector = bytes + LABEL_SIZE; sector < bytes + sizeof bytes; sector += SECTOR)
        if (*sector & 1) /* The rest stay damaged. */
            seal(sector, SECTOR);
    check_header(bytes);
}

static void make_label_seeds(void)
{
    uint8_t bytes[LABEL_SIZE + HEADER_PAGE];
    label_encode(&SAMPLE_LABEL, bytes);
    add_seed(bytes, 512); /* Short, so that mutations meet the fields and not the padding. */
    bitmap_encode(&(struct regions){{1, 2, 3}}, MAX_REGIONS, bytes + LABEL_SIZE);
    add_seed(bytes, sizeof bytes);
}

/* The second half of a label. */
static void run_growth(const uint8_t *data, size_t size)
{
    uint8_t bytes[LABEL_SIZE] = {0};
    memcpy(bytes, data, min_u64(size, sizeof bytes));
    seal(bytes, LABEL_SIZE);
    struct label label = SAMPLE_LABEL;
    label.shape.level = LEVEL_LINEAR;
    struct label again = label;
    struct error err;
    if (!accepted(growth_decode(bytes, &label, &err), &err))
        return;
    const struct growth *growth = &label.growth;
    assert(growth->extra_count <= MAX_EXTRAS && growth->base_size <= label.data_size);
    for (size_t i = 0; i < growth->extra_count; i++)
        assert(growth->extra_parts[i] < label.shape.mirrors && growth->extra_sizes[i]);
    growth_encode(&label, bytes);
    if (growth_decode(bytes, &again, &err))
        abort();
    assert(growth->extra_count == again.growth.extra_count &&
           !memcmp(growth->extra_sizes, again.growth.extra_sizes, sizeof growth->extra_sizes) &&
           !memcmp(growth->origins, again.growth.origins, sizeof growth->origins));
}

static void make_growth_seeds(void)
{
    uint8_t bytes[LABEL_SIZE];
    struct label label = SAMPLE_LABEL;
    label.growth = (struct growth){.extra_count = 2, .extra_sizes = {MIB, GIB}, .origins = {1}};
    growth_encode(&label, bytes);
    add_seed(bytes, 512);
}

static void run_state(const uint8_t *data, size_t size)
{
    struct history_record record;
    struct error err;
    if (!accepted(history_decode(data, size, &record, &err), &err))
        return;
    /* A damaged record must not vouch for a clean shutdown. */
    assert((size == HISTORY_SIZE && is_sealed(data, size)) || id_is_none(&record.synced_boot));

    uint8_t bytes[HISTORY_SIZE] = {0};
    memcpy(bytes, data, min_u64(size, sizeof bytes));
    seal(bytes, sizeof bytes);
    if (history_decode(bytes, sizeof bytes, &record, &err))
        abort();
    assert(memmem(bytes, sizeof bytes, &record, 2 * sizeof(struct id)));
}

static void make_state_seeds(void)
{
    char path[32], *bytes;
    size_t size;
    struct history history;
    struct error err;
    snprintf(path, sizeof path, "state-%d", (int)getpid());
    history_init(&history);
    if (history_load(&history, path, false, &err) || file_load(path, KIB, &bytes, &size, &err))
        abort();
    add_seed(bytes, size);
    free(bytes);
    history_close(&history);
    unlink(path);
}

static void run_note(const uint8_t *data, size_t size)
{
    struct note note;
    struct error err;
    if (!accepted(note_decode(data, size, &note, &err), &err))
        return;
    uint8_t bytes[NOTE_FILE_SIZE];
    note_encode(&note, bytes);
    assert(!memcmp(&note, &(struct note){0}, sizeof note) ||
           (size == sizeof bytes && !memcmp(data, bytes, size)));
}

static void make_note_seeds(void)
{
    uint8_t bytes[NOTE_FILE_SIZE];
    note_encode(&(struct note){.identity = {{1}}, .bytes = {2}}, bytes);
    add_seed(bytes, sizeof bytes);
}

const struct fuzz_target FUZZ_NOTE = {"note", make_note_seeds, run_note};
const struct fuzz_target FUZZ_LABEL = {"label", make_label_seeds, run_label};
const struct fuzz_target FUZZ_GROWTH = {"growth", make_growth_seeds, run_growth};
const struct fuzz_target FUZZ_STATE = {"state", make_state_seeds, run_state};
