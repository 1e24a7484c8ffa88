#include "store/file_disk.h"

#include "block/zeros.h"
#include "store/ext4.h"
#include "store/sync_descriptors.h"
#include "store/sync_state.h"
#include "util/file.h"
#include "util/libc.h"
#include "util/numbers.h"
#include "util/parse.h"
#include "util/thread.h"

#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <unistd.h>

enum { PUNCH_HOLE = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE };
/* The page cache's units are as large as the write that makes them, and ext4 walks a whole unit for
 * each small write into it later. */
enum { WRITE_PIECE = 64 * KIB };
enum { WRITE_OUT = 2 * MIB, FLUSHING_MS = 1000 };

struct file_disk {
    struct block block;
    /* Only flushes sync through `fd`, so they hear of every failed write-back, even one that a FUA
     * write has reported already. */
    int fd;
    struct sync_descriptors fua_descriptors;
    bool is_device, has_name, allocates_first;
    unsigned sector, traits;
    struct sync_state sync;
    _Atomic int64_t flushing_until; /* Until then, another flush is expected. */
    char name[];
};

/* Takes just the space that a write into a hole needs; see ext4.h. The write reports a lack of it.
 */
static void allocate(const struct file_disk *disk, const struct block_request *request)
{
    off_t offset = (off_t)request->offset;
    if (lseek(disk->fd, offset, SEEK_DATA) != offset)
        fallocate(disk->fd, FALLOC_FL_KEEP_SIZE, offset, (off_t)request->length);
}

static ssize_t write_durably(struct file_disk *disk, const struct iovec *bytes, off_t at)
{
    int fd = sync_descriptors_borrow(&disk->fua_descriptors);
    ssize_t written = pwritev2(fd, bytes, 1, at, RWF_DSYNC);
    sync_descriptors_return(&disk->fua_descriptors, fd);
    return written;
}

static int transfer(struct file_disk *disk, const struct block_request *request, struct error *err)
{
    bool reading = request->op == BLOCK_READ;
    if (!reading && disk->allocates_first && !request->has_space)
        allocate(disk, request);
    for (uint64_t done = 0; done < request->length;) {
        struct iovec rest = {(uint8_t *)request->data + done, request->length - done};
        off_t at = (off_t)(request->offset + done);
        ssize_t moved;
        if (reading) {
            moved = pread(disk->fd, rest.iov_base, rest.iov_len, at);
        } else if (request->fua) {
            moved = write_durably(disk, &rest, at);
        } else {
            size_t piece = min_u64(rest.iov_len, WRITE_PIECE - (uint64_t)at % WRITE_PIECE);
            moved = pwrite(disk->fd, rest.iov_base, piece, at);
        }
        if (moved < 0 && errno != EINTR)
            return FAIL_ERRNO(err, "cannot %s %s", reading ? "read" : "write", disk->name);
        if (moved == 0)
            return FAIL(err, EIO, "%s has been truncated", disk->name);
        done += moved > 0 ? (uint64_t)moved : 0;
    }
    return 0;
}

static int write_zeros(struct file_disk *disk, uint64_t offset, uint64_t length, struct error *err)
{
    struct block_request zero = {.op = BLOCK_ZERO, .offset = offset, .length = length};
    return length ? block_write_zeros(&disk->block, &zero, err) : 0;
}

static int clear_sectors(struct file_disk *disk, const struct block_request *request,
                         struct error *err)
{
    off_t offset = (off_t)request->offset, length = (off_t)request->length;
    bool keep_space = request->op == BLOCK_ZERO;
    if (keep_space && fallocate(disk->fd, FALLOC_FL_ZERO_RANGE, offset, length) == 0)
        return 0;
    /* tmpfs cannot zero a range, but can punch it and allocate it again. */
    if (!(keep_space && disk->is_device) && fallocate(disk->fd, PUNCH_HOLE, offset, length) == 0 &&
        (!keep_space || fallocate(disk->fd, 0, offset, length) == 0))
        return 0;
    if (errno != EOPNOTSUPP && errno != EINVAL)
        return FAIL_ERRNO(err, "cannot zero part of %s", disk->name);
    return write_zeros(disk, request->offset, request->length, err);
}

/* A device clears only whole sectors. */
static int clear(struct file_disk *disk, const struct block_request *request, struct error *err)
{
    uint64_t head =
        min_u64((disk->sector - request->offset % disk->sector) % disk->sector, request->length);
    struct block_request middle =
        block_request_part(request, head, round_down(request->length - head, disk->sector));
    if (write_zeros(disk, request->offset, head, err) ||
        (middle.length && clear_sectors(disk, &middle, err)))
        return err->code;
    return write_zeros(disk, middle.offset + middle.length, request->length - head - middle.length,
                       err);
}

/* SEEK_HOLE takes reserved zeros for a hole, so this asks the filesystem's map about one. Data that
 * has no place on the disk yet needs no map, since SEEK_HOLE knows of it. Without a map, as on
 * tmpfs, the hole stands. */
static void find_reserved_space(const struct file_disk *disk, uint64_t offset,
                                struct block_extent *hole)
{
    union {
        struct fiemap map;
        uint8_t room[sizeof(struct fiemap) + sizeof(struct fiemap_extent)];
    } query = {.room = {0}};
    query.map.fm_start = offset;
    query.map.fm_length = hole->length;
    query.map.fm_extent_count = 1;
    if (ioctl(disk->fd, FS_IOC_FIEMAP, &query) || !query.map.fm_mapped_extents)
        return;
    const struct fiemap_extent *taken = query.map.fm_extents;
    uint64_t start = taken->fe_logical, end = start + taken->fe_length;
    if (start > offset)
        hole->length = min_u64(hole->length, start - offset);
    else if (end > offset)
        *hole = (struct block_extent){.length = min_u64(hole->length, end - offset)};
}

static int find_extent(const struct file_disk *disk, const struct block_request *request)
{
    off_t offset = (off_t)request->offset;
    off_t end = disk->is_device ? -1 : lseek(disk->fd, offset, SEEK_HOLE);
    bool hole = end == offset;
    if (hole && (end = lseek(disk->fd, offset, SEEK_DATA)) < 0 && errno == ENXIO)
        end = lseek(disk->fd, 0, SEEK_END);
    if (end <= offset)
        return block_report_data(request);
    *request->inspection.extent =
        (struct block_extent){min_u64((uint64_t)(end - offset), request->length), hole};
    if (hole && request->inspection.by_allocation)
        find_reserved_space(disk, request->offset, request->inspection.extent);
    return 0;
}

/* Syncing a deleted file succeeds, and keeps nothing. This must not use fstat: once a file's time
 * has been asked for, Linux 6.13 gives the next write a new one, and its sync has an inode to write
 * too. */
static int check_still_stored(const struct file_disk *disk, struct error *err)
{
    struct statx status;
    if (!disk->has_name || statx(disk->fd, "", AT_EMPTY_PATH, STATX_NLINK | STATX_SIZE, &status))
        return 0;
    if (status.stx_mask & STATX_NLINK && !status.stx_nlink)
        return FAIL(err, EIO, "%s was deleted or replaced under the running server", disk->name);
    if (status.stx_mask & STATX_SIZE && status.stx_size < disk->block.size)
        return FAIL(err, EIO, "%s was truncated under the running server", disk->name);
    return 0;
}

static int sync_file(struct block *block, struct error *err)
{
    struct file_disk *disk = (struct file_disk *)block;
    if (fdatasync(disk->fd))
        return FAIL_ERRNO(err, "cannot sync %s", disk->name);
    disk->flushing_until = now_ms() + FLUSHING_MS;
    return check_still_stored(disk, err);
}

/* A stream that is flushed from time to time need not wait for the disk only then. */
static void start_write_out(const struct file_disk *disk, const struct block_request *request)
{
    uint64_t end = round_down(request->offset + request->length, WRITE_OUT);
    if (request->length < WRITE_PIECE || end <= request->offset || now_ms() > disk->flushing_until)
        return;
    uint64_t start = round_down(request->offset, WRITE_OUT);
    sync_file_range(disk->fd, (off_t)start, (off_t)(end - start), SYNC_FILE_RANGE_WRITE);
}

static int write_data(struct file_disk *disk, const struct block_request *request,
                      struct error *err)
{
    int rc = transfer(disk, request, err);
    disk->sync.changes++;
    if (rc)
        return rc;
    if (request->fua)
        return check_still_stored(disk, err);
    start_write_out(disk, request);
    return 0;
}

static int zero_or_trim(struct file_disk *disk, const struct block_request *request,
                        struct error *err)
{
    int rc = clear(disk, request, err);
    disk->sync.changes++;
    return !rc && request->fua ? block_flush(&disk->block, err) : rc;
}

static int file_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct file_disk *disk = (struct file_disk *)block;
    switch (request->op) {
    case BLOCK_READ:
        return transfer(disk, request, err);
    case BLOCK_WRITE:
        return write_data(disk, request, err);
    case BLOCK_ZERO:
    case BLOCK_TRIM:
        return zero_or_trim(disk, request, err);
    case BLOCK_FLUSH:
        return sync_state_flush(&disk->sync, sync_file, block, err);
    case BLOCK_EXTENT:
        return find_extent(disk, request);
    default:
        return FAIL(err, ENOTSUP, "%s does not know operation %d", disk->name, (int)request->op);
    }
}

static unsigned file_traits(struct block *block)
{
    return ((struct file_disk *)block)->traits;
}

static void file_close(struct block *block)
{
    struct file_disk *disk = (struct file_disk *)block;
    close(disk->fd);
    sync_descriptors_close(&disk->fua_descriptors);
    free(disk);
}

static bool device_can_punch(dev_t device)
{
    static const char *const QUEUES[] = {"queue", "../queue"}; /* Of a disk, of a partition. */
    bool can = false;
    for (size_t i = 0; i < COUNT_OF(QUEUES); i++) {
        char path[128], *limit;
        size_t size;
        struct error ignored;
        snprintf(path, sizeof path, "/sys/dev/block/%u:%u/%s/write_zeroes_max_bytes", major(device),
                 minor(device), QUEUES[i]);
        can |= !file_load(path, KIB, &limit, &size, &ignored) && *limit != '0';
        free(limit);
    }
    return can;
}

/* Punching past the end tests the filesystem and touches no data. It does change the time of
 * modification, which only the file's owner can put back, so the usual filesystems are spared. */
static bool file_can_punch(const struct file_disk *disk, const struct stat *status)
{
    struct statfs system;
    if (!fstatfs(disk->fd, &system)) {
        uint32_t type = (uint32_t)system.f_type;
        if (type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC ||
            type == TMPFS_MAGIC)
            return true;
    }
    bool can = fallocate(disk->fd, PUNCH_HOLE, (off_t)disk->block.size, 1) == 0 || errno == EFBIG;
    futimens(disk->fd, (struct timespec[]){{.tv_nsec = UTIME_OMIT}, status->st_mtim});
    return can;
}

static int inspect(struct file_disk *disk, bool read_only, struct error *err)
{
    struct stat status;
    if (fstat(disk->fd, &status))
        return FAIL_ERRNO(err, "cannot open disk %s", disk->name);
    disk->is_device = S_ISBLK(status.st_mode);
    disk->has_name = !disk->is_device && status.st_nlink;
    if (!disk->is_device && !S_ISREG(status.st_mode))
        return FAIL(err, EINVAL, "disk %s is neither a file nor a block device", disk->name);
    int rc = file_lock(disk->fd, disk->name, err), locked = 0;
    if (rc == EBUSY)
        return FAIL(err, rc, "disk %s is listed twice, or in use by another server", disk->name);
    if (rc)
        return rc;
    /* Linux opens such a device for writing, and fails only the writes. */
    if (disk->is_device && !read_only && !ioctl(disk->fd, BLKROGET, &locked) && locked)
        return FAIL(err, EROFS, "disk %s is a read-only device; give --read-only", disk->name);
    /* After a failed sync Linux keeps the unwritten pages in its cache, and calls them clean. We
     * would serve them, and a flush would succeed, until they vanished. So start from the disk. */
    if (!read_only)
        posix_fadvise(disk->fd, 0, 0, POSIX_FADV_DONTNEED);
    int sector = 1;
    if (disk->is_device && ioctl(disk->fd, BLKSSZGET, &sector))
        return FAIL_ERRNO(err, "cannot learn the sector size of %s", disk->name);
    disk->sector = (unsigned)sector;
    off_t size = lseek(disk->fd, 0, SEEK_END);
    if (size <= 0)
        return FAIL(err, EINVAL, "disk %s is empty or truncated", disk->name);
    disk->block.size = (uint64_t)size;
    disk->allocates_first = !disk->is_device && ext4_lacks_journal(status.st_dev);
    disk->traits = BLOCK_LIVE | BLOCK_BYTEWISE | (disk->is_device ? 0 : BLOCK_TELLS_ALLOCATION) |
                   (read_only ? 0 : BLOCK_WRITABLE);
    if (!read_only &&
        (disk->is_device ? device_can_punch(status.st_rdev) : file_can_punch(disk, &status)))
        disk->traits |= BLOCK_SPARSE | BLOCK_FAST_ZERO;
    return 0;
}

/* O_NONBLOCK keeps a FIFO from hanging the open. */
static int open_flags(bool read_only)
{
    return (read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC | O_NONBLOCK;
}

/* Takes ownership of both descriptors; errno explains a negative `fua_fd`. */
static int adopt(int fd, int fua_fd, const char *name, bool read_only, struct block **out,
                 struct error *err)
{
    static const struct block_ops OPS = {
        .submit = file_submit, .traits = file_traits, .close = file_close};
    if (fua_fd < 0) {
        int rc = FAIL_ERRNO(err, "cannot open disk %s", name);
        close(fd);
        return rc;
    }
    size_t name_size = strlen(name) + 1;
    struct file_disk *disk = malloc(sizeof *disk + name_size);
    if (!disk) {
        close(fd);
        close(fua_fd);
        return FAIL_MEMORY(err);
    }
    *disk = (struct file_disk){.block.ops = &OPS, .fd = fd};
    sync_descriptors_init(&disk->fua_descriptors, fua_fd, open_flags(read_only));
    memcpy(disk->name, name, name_size);
    sync_state_init(&disk->sync);
    int rc = inspect(disk, read_only, err);
    if (rc)
        file_close(&disk->block);
    else
        *out = &disk->block;
    return rc;
}

int file_disk_open(const char *path, bool read_only, struct block **disk, struct error *err)
{
    int flags = open_flags(read_only);
    int fd = open(path, flags | O_EXCL); /* That refuses a mounted block device. */
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot open disk %s", path);
    return adopt(fd, open(path, flags), path, read_only, disk, err);
}

int file_disk_in_memory(uint64_t size, struct block **disk, struct error *err)
{
    int fd = memfd_create("jbod-disk", MFD_CLOEXEC);
    if (fd < 0 || ftruncate(fd, (off_t)size)) {
        int rc = FAIL_ERRNO(err, "cannot make a RAM disk of %s", size_format(size).text);
        if (fd >= 0)
            close(fd);
        return rc;
    }
    return adopt(fd, fcntl(fd, F_DUPFD_CLOEXEC, 0), "a RAM disk", false, disk, err);
}

int file_disk_descriptor(struct block *block)
{
    return ((struct file_disk *)block)->fd;
}

bool file_disk_has_name(struct block *block)
{
    return ((struct file_disk *)block)->has_name;
}

uint64_t file_disk_mtime(struct block *block)
{
    struct file_disk *disk = (struct file_disk *)block;
    struct stat status;
    if (disk->is_device || fstat(disk->fd, &status))
        return 0;
    /* fdatasync leaves the time behind, and a power cut would then look like an edit. */
    int fd = sync_descriptors_borrow(&disk->fua_descriptors);
    bool is_durable = fsync(fd) == 0;
    sync_descriptors_return(&disk->fua_descriptors, fd);
    if (!is_durable)
        return 0;
    return (uint64_t)status.st_mtim.tv_sec * 1000000000 + (uint64_t)status.st_mtim.tv_nsec + 1;
}
