#include "backup/file_image.h"

#include "block/zeros.h"
#include "util/libc.h"
#include "util/parse.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>

enum {
    WRITE_BEHIND = 16 * MIB,
    WRITE_AND_WAIT =
        SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER,
};

struct span {
    uint64_t start, end;
};

struct file_image {
    struct block block;
    int fd;
    const char *name;
    bool is_device, is_target;
    pthread_mutex_t lock;  /* Guards the rest. */
    struct span fresh;     /* Written, and not yet on its way to the disk; */
    uint64_t fresh_bytes;  /* so much of it. */
    struct span departing; /* On its way. */
};

static int transfer(struct file_image *image, const struct block_request *request,
                    struct error *err)
{
    bool reading = request->op == BLOCK_READ;
    for (uint64_t done = 0; done < request->length;) {
        uint8_t *rest = (uint8_t *)request->data + done;
        uint64_t at = request->offset + done, size = request->length - done;
        ssize_t moved = TEMP_FAILURE_RETRY(reading ? pread(image->fd, rest, size, (off_t)at)
                                                   : pwrite(image->fd, rest, size, (off_t)at));
        if (moved < 0)
            return FAIL_ERRNO(err, "cannot %s %s at offset %" PRIu64, reading ? "read" : "write",
                              image->name, at);
        if (moved == 0)
            return FAIL(err, EIO, "%s has been truncated", image->name);
        done += (uint64_t)moved;
    }
    return 0;
}

static void evict(const struct file_image *image, struct span span)
{
    posix_fadvise(image->fd, (off_t)span.start, (off_t)(span.end - span.start),
                  POSIX_FADV_DONTNEED);
}

static int write_out(const struct file_image *image, struct span span, unsigned flags)
{
    return sync_file_range(image->fd, (off_t)span.start, (off_t)(span.end - span.start), flags);
}

/* Starts one share of the writes on its way, and waits for the share before it. Linux reports a
 * failed write-back only once, so the last sync would not repeat what this wait hears. */
static int write_behind(struct file_image *image, const struct block_request *write,
                        struct error *err)
{
    struct span leaving = {0}, due = {0};
    pthread_mutex_lock(&image->lock);
    struct span *fresh = &image->fresh;
    fresh->start = image->fresh_bytes ? min_u64(fresh->start, write->offset) : write->offset;
    fresh->end = max_u64(fresh->end, write->offset + write->length);
    if ((image->fresh_bytes += write->length) >= WRITE_BEHIND) {
        due = image->departing;
        leaving = image->departing = *fresh;
        image->fresh_bytes = fresh->end = 0;
    }
    pthread_mutex_unlock(&image->lock);
    if ((leaving.end && write_out(image, leaving, SYNC_FILE_RANGE_WRITE)) ||
        (due.end && write_out(image, due, WRITE_AND_WAIT)))
        return errno == ENOSYS ? 0 : FAIL_ERRNO(err, "cannot write %s", image->name);
    if (due.end)
        evict(image, due);
    return 0;
}

static int trim(struct file_image *image, const struct block_request *request, struct error *err)
{
    off_t offset = (off_t)request->offset, length = (off_t)request->length;
    if (!fallocate(image->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length) ||
        (image->is_device && !fallocate(image->fd, FALLOC_FL_ZERO_RANGE, offset, length)))
        return 0;
    if (errno != EOPNOTSUPP && errno != EINVAL)
        return FAIL_ERRNO(err, "cannot zero part of %s", image->name);
    return block_write_zeros(&image->block, request, err);
}

static int find_extent(const struct file_image *image, const struct block_request *request)
{
    if (image->is_device)
        return block_report_data(request);
    off_t offset = (off_t)request->offset, end = lseek(image->fd, offset, SEEK_DATA);
    bool hole = end != offset;
    if (!hole)
        end = lseek(image->fd, offset, SEEK_HOLE);
    else if (end < 0 && errno == ENXIO)
        end = lseek(image->fd, 0, SEEK_END);
    if (end <= offset) /* If the file has been truncated, the read says so. */
        return block_report_data(request);
    *request->inspection.extent =
        (struct block_extent){min_u64((uint64_t)(end - offset), request->length), hole};
    return 0;
}

/* Afterwards a read comes from the disk, which is what a verification is to check. */
static int flush(struct file_image *image, struct error *err)
{
    if (fsync(image->fd))
        return FAIL_ERRNO(err, "cannot sync %s", image->name);
    evict(image, (struct span){0, image->block.size});
    return 0;
}

static int submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct file_image *image = (struct file_image *)block;
    int rc;
    switch (request->op) {
    case BLOCK_READ:
        rc = transfer(image, request, err);
        if (image->is_target)
            evict(image, (struct span){request->offset, request->offset + request->length});
        return rc;
    case BLOCK_WRITE:
        rc = transfer(image, request, err);
        return rc ? rc : write_behind(image, request, err);
    case BLOCK_TRIM:
        return trim(image, request, err);
    case BLOCK_EXTENT:
        return find_extent(image, request);
    case BLOCK_FLUSH:
        return flush(image, err);
    default:
        return block_refuse(image->name, request, err);
    }
}

static void close_image(struct block *block)
{
    close(((struct file_image *)block)->fd);
    free(block);
}

int file_image_open(int fd, const char *name, struct block **out, struct error *err)
{
    static const struct block_ops OPS = {.submit = submit, .close = close_image};
    struct stat status;
    off_t size = fstat(fd, &status) ? -1 : lseek(fd, 0, SEEK_END);
    struct file_image *image = size < 0 ? NULL : malloc(sizeof *image);
    if (!image) {
        int rc = FAIL_ERRNO(err, "cannot open %s", name);
        close(fd);
        return rc;
    }
    *image = (struct file_image){.block = {&OPS, (uint64_t)size},
                                 .fd = fd,
                                 .name = name,
                                 .is_device = S_ISBLK(status.st_mode),
                                 .is_target = (fcntl(fd, F_GETFL) & O_ACCMODE) != O_RDONLY};
    pthread_mutex_init(&image->lock, NULL);
    *out = &image->block;
    return 0;
}

int file_image_resize(struct block *block, uint64_t size, struct error *err)
{
    struct file_image *image = (struct file_image *)block;
    if (size != block->size && ftruncate(image->fd, (off_t)size))
        return FAIL_ERRNO(err, "cannot make %s a file of %s", image->name, size_format(size).text);
    block->size = size;
    return 0;
}
