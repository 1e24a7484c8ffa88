#include "layer/content.h"

#include "integrity/page.h"
#include "util/file.h"
#include "util/libc.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    HEADER_BLOCKS = VOLUME_HEADER_SIZE / SUM_BLOCK,
    MAX_DISKS = MAX_VOLUME_SIZE / MEMBER_DISK_SIZE + 1,
    SHEET_PAGES = 8, /* The sums are changed a block of the filesystem at a time. */
    SHEET_BLOCKS = SHEET_PAGES * PAGE_BLOCKS,
    STAT_BLOCK_SIZE = 512,
    PUNCH_HOLE = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
};

#define DISK_BLOCKS (MEMBER_DISK_SIZE / SUM_BLOCK)

struct content {
    uint64_t salt, zero_sum;
    int sums_fd;
    pthread_mutex_t lock; /* Held to open a disk, to change sums, and to sync. Guards the rest. */
    char *dir;
    struct error failure;
    atomic_size_t disk_count; /* Those below are open. A head gains disks as it grows. */
    int disks[MAX_DISKS];
};

static struct file_path disk_path(const char *dir, size_t disk)
{
    return file_path_of("%s/disk%02zu.raw", dir, disk);
}

static struct file_path sums_path(const char *dir)
{
    return file_path_of("%s/jbod.sums", dir);
}

int content_create(const char *dir, struct error *err)
{
    return file_extend(sums_path(dir).text, 0, err) ? err->code
                                                    : file_extend(disk_path(dir, 0).text, 0, err);
}

int content_examine(const char *dir, uint64_t *salt, bool *is_settled, struct error *err)
{
    uint8_t slots[PAGES_START];
    struct summary summary;
    struct file_path path = sums_path(dir);
    int fd = open(path.text, O_RDONLY | O_CLOEXEC);
    int rc = fd >= 0 && file_read_at(fd, slots, sizeof slots, 0)
                 ? summary_decode(slots, &summary, err)
                 : FAIL_ERRNO(err, "cannot read %s", path.text);
    if (fd >= 0)
        close(fd);
    if (rc)
        return rc;
    *salt = summary.salt;
    *is_settled = !summary.blanked && is_all_zero(&summary.suspect, sizeof summary.suspect) &&
                  is_all_zero(&summary.unsettled, sizeof summary.unsettled);
    return 0;
}

bool content_exists(const char *dir)
{
    return !access(sums_path(dir).text, F_OK) && !access(disk_path(dir, 0).text, F_OK);
}

uint64_t content_measure(const char *dir)
{
    static const char *const OTHERS[] = {"jbod.sums", "jbod.map", "jbod.index", "jbod.layer"};
    struct stat status;
    uint64_t blocks = 0;
    for (size_t i = 0; i < COUNT_OF(OTHERS); i++)
        if (!stat(file_path_of("%s/%s", dir, OTHERS[i]).text, &status))
            blocks += (uint64_t)status.st_blocks;
    for (size_t disk = 0; !stat(disk_path(dir, disk).text, &status); disk++)
        blocks += (uint64_t)status.st_blocks;
    return blocks * STAT_BLOCK_SIZE;
}

/* Gives the descriptor, or -1 with errno set. ENOENT means that the layer ends before that disk. */
static int open_disk(struct content *content, size_t disk, bool may_create)
{
    struct error err;
    int failure = 0;
    if (disk < content->disk_count)
        return content->disks[disk];
    pthread_mutex_lock(&content->lock);
    while (!failure && content->disk_count <= disk) {
        struct file_path path = disk_path(content->dir, content->disk_count);
        if (may_create && (file_extend(path.text, 0, &err) || file_sync_parent(path.text, &err)))
            failure = err.code;
        else if ((content->disks[content->disk_count] = open(path.text, O_RDWR | O_CLOEXEC)) < 0)
            failure = errno;
        else
            content->disk_count++;
    }
    pthread_mutex_unlock(&content->lock);
    errno = failure;
    return failure ? -1 : content->disks[disk];
}

int content_open(const char *dir, uint64_t salt, struct content **out, struct error *err)
{
    struct content *content = calloc(1, sizeof *content);
    if (!content || !(content->dir = strdup(dir))) {
        free(content);
        return FAIL_MEMORY(err);
    }
    content->salt = salt;
    content->zero_sum = sum_of_zeros(SUM_BLOCK);
    pthread_mutex_init(&content->lock, NULL);
    content->sums_fd = open(sums_path(dir).text, O_RDWR | O_CLOEXEC);
    if (content->sums_fd < 0 || open_disk(content, 0, false) < 0) {
        int rc = FAIL_ERRNO(err, "cannot open the layer in %s", dir);
        content_close(content);
        return rc == ENOENT ? (err->code = EBADMSG) : rc;
    }
    *out = content;
    return 0;
}

void content_close(struct content *content)
{
    if (!content)
        return;
    for (size_t i = 0; i < content->disk_count; i++)
        close(content->disks[i]);
    if (content->sums_fd >= 0)
        close(content->sums_fd);
    free(content->dir);
    free(content);
}

int content_exchange(struct content *content, const char *other, struct error *err)
{
    char *unused = strdup(other);
    if (!unused)
        return FAIL_MEMORY(err);
    pthread_mutex_lock(&content->lock);
    int rc = renameat2(AT_FDCWD, content->dir, AT_FDCWD, other, RENAME_EXCHANGE) ? errno : 0;
    if (!rc) {
        char *old = content->dir;
        content->dir = unused;
        unused = old;
    }
    pthread_mutex_unlock(&content->lock);
    free(unused);
    errno = rc;
    return rc ? FAIL_ERRNO(err, "cannot exchange a head with %s", other) : 0;
}

/* The pages of up to one sheet. */
struct sheet {
    uint64_t first_page;
    uint8_t pages[SHEET_PAGES][PAGE_BYTES];
};

/* Returns whether all are sound. What the disk cannot read counts as damaged, and has no sums. */
static bool read_sheet(const struct content *content, struct sheet *sheet, size_t pages)
{
    bool is_sound = true;
    if (!file_read_at(content->sums_fd, sheet->pages, pages * PAGE_BYTES,
                      PAGES_START + sheet->first_page * PAGE_BYTES))
        memset(sheet->pages, UINT8_MAX, pages * PAGE_BYTES);
    for (size_t i = 0; i < pages; i++)
        is_sound &= page_check(content->salt, sheet->first_page + i, sheet->pages[i]);
    return is_sound;
}

static uint8_t *page_of(struct sheet *sheet, uint64_t place)
{
    return sheet->pages[place / PAGE_BLOCKS - sheet->first_page];
}

/* A place is a block's number within the JBOD. */
void content_load_sums(struct content *content, uint64_t first, size_t count,
                       struct block_sum *sums)
{
    for (uint64_t place = HEADER_BLOCKS + first, end = place + count; place < end;) {
        struct sheet sheet;
        sheet.first_page = place / PAGE_BLOCKS;
        size_t pages = min_u64(SHEET_PAGES, divide_up(end, PAGE_BLOCKS) - sheet.first_page);
        if (!read_sheet(content, &sheet, pages)) { /* A write may have been half done. */
            pthread_mutex_lock(&content->lock);
            read_sheet(content, &sheet, pages);
            pthread_mutex_unlock(&content->lock);
        }
        for (; place < min_u64(end, (sheet.first_page + pages) * PAGE_BLOCKS); place++)
            *sums++ = page_get(page_of(&sheet, place), place % PAGE_BLOCKS, content->zero_sum);
    }
}

enum transfer { READING, WRITING, PUNCHING };

static bool transfer_on(int fd, enum transfer how, uint8_t *data, size_t size, uint64_t offset)
{
    if (how == READING)
        return file_read_at(fd, data, size, offset);
    if (how == WRITING)
        return file_write_at(fd, data, size, offset);
    return !fallocate(fd, PUNCH_HOLE, (off_t)offset, (off_t)size);
}

/* Returns false, with errno set, on failure. */
static bool transfer(struct content *content, enum transfer how, uint64_t first, size_t count,
                     uint8_t *data)
{
    for (uint64_t place = HEADER_BLOCKS + first, end = place + count, share; place < end;
         place += share) {
        share = min_u64(end - place, DISK_BLOCKS - place % DISK_BLOCKS);
        size_t size = share * SUM_BLOCK;
        int fd = open_disk(content, place / DISK_BLOCKS, how == WRITING);
        if (fd < 0 && (errno != ENOENT || how == WRITING))
            return false;
        if (fd < 0 && how == READING)
            memset(data, 0, size);
        if (fd >= 0 && !transfer_on(fd, how, data, size, place % DISK_BLOCKS * SUM_BLOCK))
            return false;
        data = data ? data + size : NULL;
    }
    return true;
}

int content_read(struct content *content, uint64_t first, size_t count, uint8_t *data,
                 struct block_sum *sums, struct error *err)
{
    content_load_sums(content, first, count, sums);
    bool is_read = transfer(content, READING, first, count, data);
    if (!is_read && errno != EIO)
        return FAIL_ERRNO(err, "cannot read a layer");
    for (size_t i = 0; i < count; i++, data += SUM_BLOCK) {
        bool has_bytes = is_read || transfer(content, READING, first + i, 1, data);
        if (!has_bytes)
            memset(data, 0, SUM_BLOCK);
        sums[i].state =
            has_bytes && sum_of(data, SUM_BLOCK) == sums[i].value ? SUM_RECORDED : SUM_UNREADABLE;
    }
    return 0;
}

/* The first block from `first` on that is no hole, or UINT64_MAX. In doubt it is `first`. */
static uint64_t find_data(struct content *content, uint64_t first)
{
    for (uint64_t place = HEADER_BLOCKS + first; place / DISK_BLOCKS < MAX_DISKS;
         place = round_down(place, DISK_BLOCKS) + DISK_BLOCKS) {
        int fd = open_disk(content, place / DISK_BLOCKS, false);
        if (fd < 0)
            return errno == ENOENT ? UINT64_MAX : first;
        off_t at = lseek(fd, (off_t)(place % DISK_BLOCKS * SUM_BLOCK), SEEK_DATA);
        if (at >= 0)
            return round_down(place, DISK_BLOCKS) + (uint64_t)at / SUM_BLOCK - HEADER_BLOCKS;
        if (errno != ENXIO)
            return first;
    }
    return UINT64_MAX;
}

/* The same, for a block whose page of sums is no hole. */
static uint64_t find_sums(const struct content *content, uint64_t first)
{
    uint64_t page = (HEADER_BLOCKS + first) / PAGE_BLOCKS;
    off_t at = lseek(content->sums_fd, (off_t)(PAGES_START + page * PAGE_BYTES), SEEK_DATA);
    if (at < 0)
        return errno == ENXIO ? UINT64_MAX : first;
    uint64_t place = ((uint64_t)at - PAGES_START) / PAGE_BYTES * PAGE_BLOCKS;
    return max_u64(place, HEADER_BLOCKS + first) - HEADER_BLOCKS;
}

/* Both files are asked, so that the loss of either shows as damage, and not as zeros. */
void content_keep_filled(struct content *content, uint64_t stretch, struct bits *blocks)
{
    struct block_sum sums[SHEET_BLOCKS] = {0};
    struct bits filled = {0};
    uint64_t start = stretch * STRETCH_BLOCKS, hole_end = 0, absent_end = 0;
    for (size_t first = 0; (first = bits_find(blocks, first, true)) < STRETCH_BLOCKS;) {
        if (start + first >= absent_end)
            absent_end = find_sums(content, start + first);
        if (absent_end > start + first && start + first >= hole_end)
            hole_end = find_data(content, start + first);
        if (min_u64(absent_end, hole_end) > start + first) {
            first = min_u64(min_u64(absent_end, hole_end) - start, STRETCH_BLOCKS);
            continue;
        }
        size_t count = min_u64(SHEET_BLOCKS - PAGE_BLOCKS, STRETCH_BLOCKS - first);
        while (!bits_have(blocks, first + count - 1))
            count--;
        content_load_sums(content, start + first, count, sums);
        for (size_t i = 0; i < count; i++, first++) {
            if (!bits_have(blocks, first))
                continue;
            bool says_zeros = sums[i].state == SUM_RECORDED && sums[i].value == content->zero_sum;
            if (says_zeros && start + first >= hole_end)
                hole_end = find_data(content, start + first);
            if (!says_zeros || hole_end == start + first)
                bits_add(&filled, first, first + 1);
        }
    }
    *blocks = filled;
}

uint64_t content_next(struct content *content, uint64_t stretch)
{
    uint64_t first = stretch * STRETCH_BLOCKS, found = find_sums(content, first);
    if (found >= first + STRETCH_BLOCKS)
        found = min_u64(found, find_data(content, first));
    return found / STRETCH_BLOCKS < MAX_STRETCHES ? found / STRETCH_BLOCKS : NO_STRETCH;
}

/* What to store for a range of blocks: each of `sums`, or else `fill` for those in `chosen`. */
struct new_sums {
    uint64_t first, end;
    const struct block_sum *sums;
    const struct bits *chosen;
    struct block_sum fill;
};

static bool edit_sheet(struct content *content, uint64_t number, const struct new_sums *change)
{
    struct sheet sheet = {.first_page = number * SHEET_PAGES}, before;
    uint64_t origin = HEADER_BLOCKS + change->first;
    uint64_t first = max_u64(origin, number * SHEET_BLOCKS);
    uint64_t end = min_u64(HEADER_BLOCKS + change->end, (number + 1) * SHEET_BLOCKS);
    if (change->chosen && bits_find(change->chosen, first - origin, true) >= end - origin)
        return true;
    read_sheet(content, &sheet, SHEET_PAGES);
    before = sheet;
    for (uint64_t place = first; place < end; place++)
        if (!change->chosen || bits_have(change->chosen, place - origin))
            page_put(page_of(&sheet, place), place % PAGE_BLOCKS, content->zero_sum,
                     change->sums ? change->sums[place - origin] : change->fill);
    for (size_t i = 0; i < SHEET_PAGES; i++)
        page_finish(content->salt, sheet.first_page + i, sheet.pages[i]);
    enum transfer how = is_all_zero(sheet.pages, sizeof sheet.pages) ? PUNCHING : WRITING;
    return (how == PUNCHING && is_all_zero(before.pages, sizeof before.pages)) ||
           transfer_on(content->sums_fd, how, *sheet.pages, sizeof sheet.pages,
                       PAGES_START + sheet.first_page * PAGE_BYTES);
}

static int store_sums(struct content *content, const struct new_sums *change, struct error *err)
{
    int rc = 0;
    pthread_mutex_lock(&content->lock);
    for (uint64_t number = (HEADER_BLOCKS + change->first) / SHEET_BLOCKS;
         !rc && number * SHEET_BLOCKS < HEADER_BLOCKS + change->end; number++)
        if (!edit_sheet(content, number, change))
            rc = FAIL_ERRNO(err, "cannot write a layer's checksums");
    pthread_mutex_unlock(&content->lock);
    return rc;
}

static bool is_zero(const struct content *content, struct block_sum sum)
{
    return sum.state != SUM_UNREADABLE && sum.value == content->zero_sum;
}

int content_write(struct content *content, uint64_t first, size_t count, const uint8_t *data,
                  const struct block_sum *sums, struct error *err)
{
    enum { PIECE_BLOCKS = 16 }; /* As in store/file_disk.c. */
    for (size_t done = 0, alike; done < count; done += alike) {
        bool are_zeros = is_zero(content, sums[done]);
        for (alike = 1; done + alike < count && (are_zeros || alike < PIECE_BLOCKS) &&
                        is_zero(content, sums[done + alike]) == are_zeros;)
            alike++;
        if (!transfer(content, are_zeros ? PUNCHING : WRITING, first + done, alike,
                      (uint8_t *)data + done * SUM_BLOCK))
            return FAIL_ERRNO(err, "cannot write a layer");
    }
    return store_sums(content, &(struct new_sums){first, first + count, .sums = sums}, err);
}

int content_clear(struct content *content, uint64_t stretch, const struct bits *blocks,
                  bool as_lost, struct error *err)
{
    uint64_t start = stretch * STRETCH_BLOCKS;
    struct new_sums change = {start, start + STRETCH_BLOCKS, .chosen = blocks,
                              .fill = {content->zero_sum, SUM_RECORDED}};
    if (as_lost)
        change.fill = (struct block_sum){0, SUM_UNREADABLE};
    for (struct bits_run run = {0}; bits_next_run(blocks, &run);)
        if (!transfer(content, PUNCHING, start + run.first, run.end - run.first, NULL))
            return FAIL_ERRNO(err, "cannot free part of a layer");
    return store_sums(content, &change, err);
}

/* Of two syncs at once, only one would hear of a failure. */
int content_sync(struct content *content, struct error *err)
{
    pthread_mutex_lock(&content->lock);
    for (size_t i = 0; !content->failure.code && i <= content->disk_count; i++)
        if (fdatasync(i < content->disk_count ? content->disks[i] : content->sums_fd))
            error_set_errno(&content->failure, "cannot sync the layer in %s", content->dir);
    int rc = content->failure.code;
    if (rc)
        *err = content->failure;
    pthread_mutex_unlock(&content->lock);
    return rc;
}

int content_forget_cache(struct content *content, struct error *err)
{
    if (open_disk(content, MAX_DISKS - 1, false) < 0 && errno != ENOENT)
        return FAIL_ERRNO(err, "cannot open a layer");
    if (content_sync(content, err))
        return err->code;
    for (size_t i = 0; i < content->disk_count; i++)
        posix_fadvise(content->disks[i], 0, 0, POSIX_FADV_DONTNEED);
    posix_fadvise(content->sums_fd, 0, 0, POSIX_FADV_DONTNEED);
    return 0;
}
