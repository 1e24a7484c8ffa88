#include "layer/map.h"

#include "util/file.h"
#include "util/seal.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    SECTOR = 512,
    MAP_PAGE = MAP_PAGE_STRETCHES * SECTOR,
    MAX_SHELVES = MAX_STRETCHES / MAP_PAGE_STRETCHES / STRETCH_BLOCKS + 1,
};

#define HEADER_NUMBER UINT64_MAX

/* The pages that one sector of the index covers. */
struct shelf {
    _Atomic uint64_t written[BITS_WORDS];
    struct bits stored; /* For map_take_stored_page. */
    bool is_indexed;
};

struct map {
    int fd, index_fd;
    uint64_t salt;
    pthread_mutex_t syncing; /* Held from a store to the end of its sync. Guards the next two. */
    bool is_unsynced;
    struct error failure;
    pthread_mutex_t writing; /* Held for each write, which a read might otherwise see half done. */

    atomic_size_t shelf_count;
    struct shelf *_Atomic shelves[MAX_SHELVES];
};

static void encode(uint64_t salt, uint64_t number, const struct bits *bits, uint8_t out[SECTOR])
{
    uint8_t *at = out;
    for (size_t i = 0; i < BITS_WORDS; i++)
        put_number(&at, 8, bits->words[i]);
    put_number(&at, SEAL_SIZE, XXH64(out, SECTOR - SEAL_SIZE, salt ^ number));
}

static bool decode(uint64_t salt, uint64_t number, const uint8_t in[SECTOR], struct bits *bits)
{
    const uint8_t *at = in;
    for (size_t i = 0; i < BITS_WORDS; i++)
        bits->words[i] = get_number(&at, 8);
    return get_number(&at, SEAL_SIZE) == XXH64(in, SECTOR - SEAL_SIZE, salt ^ number);
}

static uint64_t offset_of(uint64_t stretch)
{
    return MAP_PAGE + stretch * SECTOR;
}

int map_create(const char *dir, uint64_t salt, struct error *err)
{
    uint8_t page[MAP_PAGE];
    for (size_t at = 0; at < sizeof page; at += SECTOR)
        encode(salt, HEADER_NUMBER, &(struct bits){0}, page + at);
    return file_publish(file_path_of("%s/jbod.map", dir).text, page, sizeof page, err);
}

static bool has_page(struct map *map, uint64_t page)
{
    const struct shelf *shelf = map->shelves[page / STRETCH_BLOCKS];
    size_t place = page % STRETCH_BLOCKS;
    return shelf && shelf->written[place / 64] >> place % 64 & 1;
}

/* The caller holds `writing`, or is opening the map. */
static struct shelf *shelf_for(struct map *map, size_t number)
{
    if (!map->shelves[number])
        map->shelves[number] = calloc(1, sizeof(struct shelf));
    if (map->shelf_count <= number)
        map->shelf_count = number + 1;
    return map->shelves[number];
}

/* Seals the sectors of the page that are still zeros, and writes it. Likewise. */
static int add_page(struct map *map, uint64_t page, uint8_t bytes[MAP_PAGE], struct error *err)
{
    struct shelf *shelf = shelf_for(map, page / STRETCH_BLOCKS);
    uint64_t first = page * MAP_PAGE_STRETCHES;
    bool is_changed = false;
    if (!shelf)
        return FAIL_MEMORY(err);
    for (size_t i = 0; i < MAP_PAGE_STRETCHES; i++) {
        if (!is_all_zero(bytes + i * SECTOR, SECTOR))
            continue;
        encode(map->salt, first + i, &(struct bits){0}, bytes + i * SECTOR);
        is_changed = true;
    }
    if (is_changed && !file_write_at(map->fd, bytes, MAP_PAGE, offset_of(first)))
        return FAIL_ERRNO(err, "cannot write a layer's map");
    size_t place = page % STRETCH_BLOCKS;
    shelf->written[place / 64] |= UINT64_C(1) << place % 64;
    shelf->is_indexed = false;
    return 0;
}

static int load_index(struct map *map, struct error *err)
{
    uint8_t sector[SECTOR];
    struct bits pages;
    off_t size = lseek(map->index_fd, 0, SEEK_END);
    for (size_t number = 0; number < MAX_SHELVES && (off_t)(number * SECTOR) < size; number++) {
        if (!file_read_at(map->index_fd, sector, sizeof sector, number * SECTOR) ||
            !decode(~map->salt, number, sector, &pages))
            continue;
        struct shelf *shelf = shelf_for(map, number);
        if (!shelf)
            return FAIL_MEMORY(err);
        for (size_t i = 0; i < BITS_WORDS; i++)
            shelf->written[i] = pages.words[i];
        shelf->is_indexed = true;
    }
    return 0;
}

/* A crash can come between a page and its place in the index, and can tear a new page. */
static int find_unindexed_pages(struct map *map, struct error *err)
{
    uint8_t bytes[MAP_PAGE];
    for (uint64_t page = 0; page * MAP_PAGE_STRETCHES < MAX_STRETCHES; page++) {
        if (has_page(map, page))
            continue;
        off_t at = lseek(map->fd, (off_t)offset_of(page * MAP_PAGE_STRETCHES), SEEK_DATA);
        if (at < 0)
            return errno == ENXIO ? 0 : FAIL_ERRNO(err, "cannot read a layer's map");
        page = (uint64_t)at / MAP_PAGE - 1;
        if (page * MAP_PAGE_STRETCHES >= MAX_STRETCHES || has_page(map, page))
            continue;
        if (!file_read_at(map->fd, bytes, sizeof bytes, offset_of(page * MAP_PAGE_STRETCHES)))
            return FAIL_ERRNO(err, "cannot read a layer's map");
        if (!is_all_zero(bytes, sizeof bytes) && add_page(map, page, bytes, err))
            return err->code;
        map->is_unsynced = true;
    }
    return 0;
}

static int check_header(const struct map *map, const char *dir, struct error *err)
{
    uint8_t page[MAP_PAGE];
    struct bits unused;
    if (!file_read_at(map->fd, page, sizeof page, 0))
        return FAIL_ERRNO(err, "cannot read the map in %s", dir);
    for (size_t at = 0; at < sizeof page; at += SECTOR)
        if (decode(map->salt, HEADER_NUMBER, page + at, &unused))
            return 0;
    return FAIL(err, EBADMSG, "the map in %s is damaged", dir);
}

/* A killed server may have left bits that are not durable, or that a failed sync has left only in
 * the page cache. Layers are pruned by these bits, so start from what the disk has. */
static int open_files(struct map *map, const char *dir, struct error *err)
{
    map->fd = open(file_path_of("%s/jbod.map", dir).text, O_RDWR | O_CLOEXEC);
    if (map->fd < 0 && errno == ENOENT)
        return FAIL(err, EBADMSG, "the map in %s is missing", dir);
    if (map->fd < 0 || fdatasync(map->fd))
        return FAIL_ERRNO(err, "cannot open the map in %s", dir);
    posix_fadvise(map->fd, 0, 0, POSIX_FADV_DONTNEED);
    map->index_fd =
        open(file_path_of("%s/jbod.index", dir).text, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    return map->index_fd < 0 ? FAIL_ERRNO(err, "cannot open the map's index in %s", dir) : 0;
}

int map_open(const char *dir, uint64_t salt, struct map **out, struct error *err)
{
    struct map *map = calloc(1, sizeof *map);
    if (!map)
        return FAIL_MEMORY(err);
    map->salt = salt;
    map->index_fd = -1;
    pthread_mutex_init(&map->syncing, NULL);
    pthread_mutex_init(&map->writing, NULL);
    if (open_files(map, dir, err) || check_header(map, dir, err) || load_index(map, err) ||
        find_unindexed_pages(map, err) || map_store(map, NULL, 0, true, err)) {
        map_close(map);
        return error_nonzero(err->code);
    }
    *out = map;
    return 0;
}

void map_close(struct map *map)
{
    if (!map)
        return;
    for (size_t i = 0; i < map->shelf_count; i++)
        free(map->shelves[i]);
    if (map->fd >= 0)
        close(map->fd);
    if (map->index_fd >= 0)
        close(map->index_fd);
    free(map);
}

uint64_t map_next(struct map *map, uint64_t stretch)
{
    uint64_t end = (uint64_t)map->shelf_count * STRETCH_BLOCKS;
    for (uint64_t page = stretch / MAP_PAGE_STRETCHES; page < end;) {
        const struct shelf *shelf = map->shelves[page / STRETCH_BLOCKS];
        size_t place = page % STRETCH_BLOCKS;
        uint64_t word = shelf ? shelf->written[place / 64] >> place % 64 : 0;
        if (word)
            return max_u64(stretch, (page + (uint64_t)__builtin_ctzll(word)) * MAP_PAGE_STRETCHES);
        page += shelf ? 64 - place % 64 : STRETCH_BLOCKS - place;
    }
    return NO_STRETCH;
}

bool map_may_hold(struct map *map, uint64_t stretch)
{
    return has_page(map, stretch / MAP_PAGE_STRETCHES);
}

static bool read_sector(const struct map *map, uint64_t stretch, struct bits *bits)
{
    uint8_t sector[SECTOR];
    return file_read_at(map->fd, sector, sizeof sector, offset_of(stretch)) &&
           decode(map->salt, stretch, sector, bits);
}

int map_load(struct map *map, uint64_t stretch, struct bits *bits, struct error *err)
{
    if (!map_may_hold(map, stretch)) {
        *bits = (struct bits){0};
        return 0;
    }
    if (read_sector(map, stretch, bits))
        return 0;
    pthread_mutex_lock(&map->writing);
    bool is_sound = read_sector(map, stretch, bits);
    pthread_mutex_unlock(&map->writing);
    return is_sound ? 0
                    : FAIL(err, EBADMSG, "a layer's map is damaged from offset %ju of the volume",
                           (uintmax_t)(stretch * STRETCH_BYTES));
}

/* Gives the pages of a shelf that the index lacks, which counts as indexed from then on. */
static bool take_unindexed(struct map *map, size_t number, struct bits *pages)
{
    pthread_mutex_lock(&map->writing);
    struct shelf *shelf = map->shelves[number];
    bool is_due = shelf && !shelf->is_indexed;
    for (size_t i = 0; is_due && i < BITS_WORDS; i++)
        pages->words[i] = shelf->written[i];
    if (is_due)
        shelf->is_indexed = true;
    pthread_mutex_unlock(&map->writing);
    return is_due;
}

/* The caller holds `syncing`. The index must never be ahead of the disk, so it gets the pages that
 * were written before the sync began. Without memory or room it stays behind, which is safe. */
static int sync_and_index(struct map *map, struct error *err)
{
    struct stretch_bits *due = NULL;
    struct bits pages;
    size_t count = 0;
    for (size_t number = 0; number < map->shelf_count; number++) {
        struct stretch_bits *larger =
            take_unindexed(map, number, &pages) ? realloc(due, (count + 1) * sizeof *due) : NULL;
        if (larger)
            (due = larger)[count++] = (struct stretch_bits){number, pages};
    }
    if ((map->is_unsynced || count) && fdatasync(map->fd))
        error_set_errno(&map->failure, "cannot sync a layer's map, so writes may be lost");
    map->is_unsynced = false;
    for (size_t i = 0; !map->failure.code && i < count; i++) {
        uint8_t sector[SECTOR];
        encode(~map->salt, due[i].stretch, &due[i].bits, sector);
        file_write_at(map->index_fd, sector, sizeof sector, due[i].stretch * SECTOR);
    }
    free(due);
    return map->failure.code ? FAIL(err, map->failure.code, "%s", map->failure.text) : 0;
}

int map_load_durable(struct map *map, uint64_t stretch, struct bits *bits, struct error *err)
{
    pthread_mutex_lock(&map->syncing);
    int rc = map->is_unsynced || map->failure.code ? sync_and_index(map, err) : 0;
    if (!rc)
        rc = map_load(map, stretch, bits, err);
    pthread_mutex_unlock(&map->syncing);
    return rc;
}

int map_reserve(struct map *map, uint64_t stretch, struct error *err)
{
    uint64_t page = stretch / MAP_PAGE_STRETCHES;
    if (has_page(map, page))
        return 0;
    uint8_t bytes[MAP_PAGE] = {0};
    pthread_mutex_lock(&map->writing);
    int rc = has_page(map, page) ? 0 : add_page(map, page, bytes, err);
    pthread_mutex_unlock(&map->writing);
    return rc;
}

static int store_one(struct map *map, const struct stretch_bits *item, struct error *err)
{
    uint8_t sector[SECTOR];
    uint64_t page = item->stretch / MAP_PAGE_STRETCHES;
    if (map_reserve(map, item->stretch, err))
        return err->code;
    encode(map->salt, item->stretch, &item->bits, sector);
    map->is_unsynced = true;
    pthread_mutex_lock(&map->writing);
    int rc = file_write_at(map->fd, sector, sizeof sector, offset_of(item->stretch))
                 ? 0
                 : FAIL_ERRNO(err, "cannot write a layer's map");
    struct shelf *shelf = map->shelves[page / STRETCH_BLOCKS];
    bits_add(&shelf->stored, page % STRETCH_BLOCKS, page % STRETCH_BLOCKS + 1);
    pthread_mutex_unlock(&map->writing);
    return rc;
}

int map_store(struct map *map, const struct stretch_bits *items, size_t count, bool sync,
              struct error *err)
{
    pthread_mutex_lock(&map->syncing);
    int rc = map->failure.code ? FAIL(err, map->failure.code, "%s", map->failure.text) : 0;
    for (size_t i = 0; !rc && i < count; i++)
        rc = store_one(map, &items[i], err);
    if (!rc && sync)
        rc = sync_and_index(map, err);

    pthread_mutex_unlock(&map->syncing);
    return rc;
}

uint64_t map_take_stored_page(struct map *map)
{
    uint64_t stretch = NO_STRETCH;
    pthread_mutex_lock(&map->writing);
    for (size_t number = 0; stretch == NO_STRETCH && number < map->shelf_count; number++) {
        struct shelf *shelf = map->shelves[number];
        size_t place = shelf ? bits_find(&shelf->stored, 0, true) : STRETCH_BLOCKS;
        if (place == STRETCH_BLOCKS)
            continue;
        shelf->stored.words[place / 64] &= ~(UINT64_C(1) << place % 64);
        stretch = ((uint64_t)number * STRETCH_BLOCKS + place) * MAP_PAGE_STRETCHES;
    }
    pthread_mutex_unlock(&map->writing);
    return stretch;
}
