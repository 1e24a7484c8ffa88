/* The file calls, over filesystem.h. Those that reach the disk take time. */
#include "dice.h"
#include "filesystem.h"
#include "heap.h"
#include "label/label.h"
#include "libc.h"
#include "trace.h"
#include "util/bytes.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <unistd.h>

#define BOOT_ID_PATH "/proc/sys/kernel/random/boot_id"
#define DESCRIPTORS_PATH "/proc/self/fd/"

struct open_file {
    struct descriptor descriptor;
    struct inode *inode;
    int flags;
    unsigned errors_seen; /* Of its inode's. */
    uint64_t position;
    char path[];
};

static struct open_file *file_at(int fd)
{
    struct descriptor *descriptor = descriptor_get(fd);
    if (descriptor->is_socket)
        violation("descriptor %d is used as a file, and is a socket", fd);
    return (struct open_file *)descriptor;
}

/* The open file that a path under /proc/self/fd stands for, or NULL for any other path. */
static const struct open_file *file_named_by(const char *path)
{
    if (strncmp(path, DESCRIPTORS_PATH, strlen(DESCRIPTORS_PATH)) != 0)
        return NULL;
    return file_at((int)strtol(path + strlen(DESCRIPTORS_PATH), NULL, 10));
}

static struct inode *look_up(const char *path)
{
    const struct open_file *file = file_named_by(path);
    if (file)
        return file->inode;
    struct host *host = self->process->host;
    bool is_root = strcmp(path, "/") == 0;
    if (!is_root && strcmp(path, BOOT_ID_PATH) != 0) {
        errno = ENOENT;
        return filesystem_find(host, path);
    }
    struct inode *inode = inode_new();
    inode->is_directory = is_root;
    inode->identity = 0;
    inode_write(inode, 0, sizeof host->boot, &host->boot);
    return inode;
}

static void note_operation(void)
{
    reach_on(self->process->host, AT_OPERATION);
}

/* Returns whether the disk has that much room. */
static bool take_room(uint64_t size)
{
    struct disk_health *disk = &self->process->host->disk;
    errno = ENOSPC;
    if (disk->full && disk->freed < size)
        return false;
    disk->freed -= disk->full ? size : 0;
    return true;
}

static void give_room(uint64_t size)
{
    struct disk_health *disk = &self->process->host->disk;
    disk->freed += disk->full ? size : 0;
}

static struct inode *create(const char *path)
{
    struct inode *inode = inode_new();
    const char *suffix = strrchr(path, '.');
    inode->is_image = suffix && (!strcmp(suffix, ".raw") || !strcmp(suffix, ".header"));
    errno = ENOENT;
    return filesystem_link(self->process->host, path, inode) ? inode : NULL;
}

static void release(struct descriptor *descriptor)
{
    struct open_file *file = (struct open_file *)descriptor;
    if (file->inode->locker == file)
        file->inode->locker = NULL;
}

int sim_open(const char *path, int flags, ...)
{
    preempt();
    struct inode *inode = look_up(path);
    if (inode ? flags & O_CREAT && flags & O_EXCL : !(flags & O_CREAT))
        return fail_with(inode ? EEXIST : ENOENT);
    const struct open_file *original = file_named_by(path);
    if (original)
        path = original->path;
    size_t size = strlen(path) + 1;
    struct open_file *file = world_alloc(sizeof *file + size);
    file->descriptor.release = release;
    file->inode = (flags & O_TMPFILE) == O_TMPFILE ? inode_new() : inode ? inode : create(path);
    if (!file->inode)
        return -1;
    file->flags = flags;
    file->errors_seen = file->inode->errors;
    memcpy(file->path, path, size);
    if (flags & O_TRUNC)
        inode_resize(file->inode, 0);
    int fd = descriptor_add(&file->descriptor);
    if (!inode)
        note_operation();
    return fd;
}

int sim_mkostemp(char *pattern, int flags)
{
    snprintf(pattern + strlen(pattern) - 6, 7, "%06x", below(1 << 24) & 0xffffff);
    return sim_open(pattern, flags | O_RDWR | O_CREAT | O_EXCL);
}

int sim_mkdir(const char *path, mode_t mode)
{
    (void)mode;
    if (look_up(path))
        return fail_with(EEXIST);
    struct inode *inode = take_room(PAGE) ? create(path) : NULL;
    if (!inode)
        return -1;
    inode->is_directory = true;
    note_operation();
    return 0;
}

struct listing {
    const struct inode *directory;
    size_t position;
    struct dirent item;
};

struct listing *sim_opendir(const char *path)
{
    const struct inode *inode = look_up(path);
    if (!inode || !inode->is_directory) {
        errno = inode ? ENOTDIR : ENOENT;
        return NULL;
    }
    struct listing *listing = own_alloc(sizeof *listing);
    *listing = (struct listing){.directory = inode};
    return listing;
}

struct dirent *sim_readdir(struct listing *listing)
{
    preempt();
    const struct name *name =
        filesystem_list(self->process->host, listing->directory, &listing->position);
    if (!name)
        return NULL;
    memcpy(listing->item.d_name, name->text, sizeof name->text);
    return &listing->item;
}

int sim_closedir(struct listing *listing)
{
    sim_free(listing);
    return 0;
}

static bool is_empty(const struct inode *directory)
{
    return !filesystem_list(self->process->host, directory, &(size_t){0});
}

int sim_access(const char *path, int mode)
{
    (void)mode;
    return look_up(path) ? 0 : -1;
}

static int remove_name(const char *path, bool is_directory)
{
    struct host *host = self->process->host;
    const struct inode *inode = look_up(path);
    if (!inode)
        return -1;
    if (inode->is_directory != is_directory)
        return fail_with(is_directory ? ENOTDIR : EISDIR);
    if (is_directory && !is_empty(inode))
        return fail_with(ENOTEMPTY);
    filesystem_link(host, path, NULL);
    give_room(inode_allocated_bytes(inode));
    note_operation();
    return 0;
}

int sim_unlink(const char *path)
{
    return remove_name(path, false);
}

int sim_rmdir(const char *path)
{
    return remove_name(path, true);
}

int sim_rename(const char *from, const char *to)
{
    reach(AT_DISK_WRITE);
    const struct inode *replaced = look_up(to);
    if (!look_up(from))
        return -1;
    if (strcmp(from, to) == 0)
        return 0;
    if (replaced && replaced->is_directory && !is_empty(replaced))
        return fail_with(ENOTEMPTY);
    if (!filesystem_rename(self->process->host, from, to))
        return fail_with(ENOENT);
    give_room(replaced ? inode_allocated_bytes(replaced) : 0);
    note_operation();
    return 0;
}

int sim_renameat2(int from_directory, const char *from, int to_directory, const char *to,
                  unsigned flags)
{
    if (from_directory != AT_FDCWD || to_directory != AT_FDCWD || flags != RENAME_EXCHANGE)
        violation("this use of renameat2 is not simulated");
    reach(AT_DISK_WRITE);
    if (!look_up(from) || !look_up(to))
        return -1;
    filesystem_exchange(self->process->host, from, to);
    note_operation();
    return 0;
}

int sim_fcntl(int fd, int command, ...)
{
    struct descriptor *descriptor = descriptor_get(fd);
    if (command != F_SETFL && command != F_DUPFD_CLOEXEC)
        violation("fcntl command %d is not simulated", command);
    return command == F_SETFL ? 0 : descriptor_add(descriptor);
}

int sim_flock(int fd, int operation)
{
    struct open_file *file = file_at(fd);
    if (file->inode->locker && file->inode->locker != file)
        return fail_with(EWOULDBLOCK);
    file->inode->locker = operation & LOCK_UN ? NULL : file;
    return 0;
}

static int describe(const struct inode *inode, struct stat *status)
{
    if (!inode)
        return -1;
    unsigned links = inode->is_directory ? 2 : filesystem_count_links(self->process->host, inode);
    uint64_t excess = inode->is_image ? self->process->host->disk.excess : 0;
    struct timespec modified = {inode->modified / SECOND, inode->modified % SECOND * 1000};
    *status =
        (struct stat){.st_ino = inode->number,
                      .st_mode = inode->is_directory ? S_IFDIR : S_IFREG,
                      .st_nlink = links,
                      .st_blocks = (blkcnt_t)((inode_allocated_bytes(inode) + excess) / SECTOR),
                      .st_size = (off_t)inode->size,
                      .st_blksize = PAGE,
                      .st_mtim = modified,
                      .st_ctim = modified};
    return 0;
}

int sim_fstat(int fd, struct stat *status)
{
    return describe(file_at(fd)->inode, status);
}

/* The product asks only for the links and size of an open file. */
int sim_statx(int fd, const char *path, int flags, unsigned mask, struct statx *status)
{
    struct stat plain;
    if (*path || flags != AT_EMPTY_PATH || mask != (STATX_NLINK | STATX_SIZE))
        violation("this use of statx is not simulated");
    if (sim_fstat(fd, &plain))
        return -1;
    *status = (struct statx){.stx_mask = mask,
                             .stx_nlink = (uint32_t)plain.st_nlink,
                             .stx_size = (uint64_t)plain.st_size};
    return 0;
}

int sim_stat(const char *path, struct stat *status)
{
    return describe(look_up(path), status);
}

int sim_lstat(const char *path, struct stat *status)
{
    return sim_stat(path, status);
}

/* Like tmpfs, this filesystem cannot map a file's extents. */
int sim_ioctl(int fd, unsigned long request, ...)
{
    file_at(fd);
    if (request != FS_IOC_FIEMAP)
        violation("ioctl %#lx is not simulated", request);
    return fail_with(EOPNOTSUPP);
}

int sim_fstatfs(int fd, struct statfs *status)
{
    file_at(fd);
    *status = (struct statfs){.f_type = EXT4_SUPER_MAGIC, .f_bsize = PAGE};
    return 0;
}

static int describe_space(struct statvfs *status)
{
    const struct disk_health *disk = &self->process->host->disk;
    fsblkcnt_t room = disk->full ? disk->freed / PAGE : 1 << 20;
    *status = (struct statvfs){
        .f_bsize = PAGE, .f_frsize = PAGE, .f_blocks = 2 << 20, .f_bfree = room, .f_bavail = room};
    return 0;
}

int sim_fstatvfs(int fd, struct statvfs *status)
{
    file_at(fd);
    return describe_space(status);
}

int sim_statvfs(const char *path, struct statvfs *status)
{
    return look_up(path) ? describe_space(status) : -1;
}

off_t sim_lseek(int fd, off_t offset, int whence)
{
    struct open_file *file = file_at(fd);
    uint64_t at = (uint64_t)offset, size = file->inode->size;
    if (whence == SEEK_HOLE || whence == SEEK_DATA) {
        if (whence == SEEK_DATA)
            at = inode_next_data(file->inode, at);
        while (whence == SEEK_HOLE && at < size && inode_has_data(file->inode, at))
            at = round_down(at, PAGE) + PAGE;
        if ((whence == SEEK_DATA ? at : (uint64_t)offset) >= size)
            return fail_with(ENXIO);
        at = min_u64(at, size);
    }
    file->position = at + (whence == SEEK_END ? size : whence == SEEK_CUR ? file->position : 0);
    return (off_t)file->position;
}

/* Returns whether it works. */
static bool await_disk(void)
{
    const struct disk_health *disk = &self->process->host->disk;
    preempt();
    if (disk->delay)
        rest(disk->delay);
    while (disk->hung)
        wait_for(disk, NEVER);
    errno = EIO;
    return !disk->failing || disk->spared == self;
}

ssize_t sim_pread(int fd, void *bytes, size_t size, off_t offset)
{
    struct inode *inode = file_at(fd)->inode;
    if (!await_disk())
        return -1;
    size = min_u64(size, inode->size - min_u64(inode->size, (uint64_t)offset));
    if (inode_is_unreadable(inode, (uint64_t)offset, size))
        return fail_with(EIO);
    inode_evict_some(inode, (uint64_t)offset, size);
    inode_read(inode, (uint64_t)offset, size, bytes);
    return (ssize_t)size;
}

ssize_t sim_read(int fd, void *bytes, size_t size)
{
    ssize_t got = sim_pread(fd, bytes, size, (off_t)file_at(fd)->position);
    file_at(fd)->position += got > 0 ? (uint64_t)got : 0;
    return got;
}

static bool may_change(const struct open_file *file, const char *verb, off_t offset, size_t size)
{
    if (file->inode->is_image && self->client && self->client->only_reads)
        violation("%s changes %s, though it is read-only", self->client->name, file->path);
    inode_note_attempt(file->inode, (uint64_t)offset, size);
    if (!await_disk())
        return false;
    inode_note_attempt(file->inode, (uint64_t)offset, size);
    TRACE_DISK("%s %s %jd+%zu", verb, file->path, (intmax_t)offset, size);
    errno = EBADF;
    return (file->flags & O_ACCMODE) != O_RDONLY;
}

static bool lacks_space(const struct open_file *file, uint64_t offset, uint64_t size)
{
    uint64_t needed = 0;
    if (!self->process->host->disk.full)
        return false;
    for (uint64_t at = round_down(offset, PAGE); at < offset + size; at += PAGE)
        needed += inode_has_data(file->inode, at) ? 0 : PAGE;
    return !take_room(needed);
}

/* The kernel must read a page to change a part of it. */
static bool splits_bad_page(const struct open_file *file, uint64_t offset, uint64_t size)
{
    errno = EIO;
    return (offset % PAGE && inode_is_unreadable(file->inode, offset, 1)) ||
           ((offset + size) % PAGE && inode_is_unreadable(file->inode, offset + size, 1));
}

static void write_page(const struct open_file *file, uint64_t offset, size_t size,
                       const void *bytes)
{
    struct inode *inode = file->inode;
    if (!inode->mischief || offset < inode->victims_start || offset >= inode->victims_end) {
        inode_write(inode, offset, size, bytes);
        return;
    }
    TRACE("the disk loses a write to %s at %" PRIu64, file->path, offset);
    inode_note_damage(inode, offset);
    inode_allocate(inode, offset, size, false); /* The filesystem believes that it has written. */
    if (is_all_zero(bytes, size))
        inode_note_zeros(inode, offset);
    if (inode->mischief == WRITE_LEAVES_HOLE) {
        TRACE("and leaves a hole");
        inode_lose_page(inode, offset);
    }
    if (inode->mischief == WRITE_GOES_ASTRAY) {
        offset = inode->victims_start +
                 below((inode->victims_end - inode->victims_start) / PAGE) * (uint64_t)PAGE +
                 offset % PAGE;
        TRACE("and makes it at %" PRIu64, offset);
        inode_note_damage(inode, offset);
        inode_write(inode, offset, size, bytes);
    }
    inode->mischief = WRITES_LAND;
}

/* Only what was written before the middle of the call is covered. Each open file reports a failed
 * write-back once, whichever pages it concerned and whoever began it. */
static int sync_range(struct open_file *file, uint64_t offset, uint64_t size)
{
    if (!await_disk())
        return -1;
    rest(any_scale(50, 2 * MS));
    if (file->inode->is_directory)
        filesystem_sync_directory(self->process->host, file->inode);
    struct disk_health *disk = &self->process->host->disk;
    if (disk->next_sync_fails && inode_fail_sync(file->inode, offset, size)) {
        TRACE("a sync of %s fails, and drops its pages", file->path);
        disk->next_sync_fails = false;
        disk->sync_has_failed = true;
    }
    inode_sync(file->inode, offset, size);
    TRACE_DISK("synced %s", file->path);
    reach(AT_SYNC);
    note_operation();
    if (one_in(4))
        rest(any_scale(50, 2 * MS));
    if (file->errors_seen == file->inode->errors)
        return 0;
    file->errors_seen = file->inode->errors;
    return fail_with(EIO);
}

/* A page at a time, since a kill or a reader can come between two. */
ssize_t sim_pwritev2(int fd, const struct iovec *parts, int count, off_t offset, int flags)
{
    struct open_file *file = file_at(fd);
    if (!may_change(file, "write", offset, parts->iov_len))
        return -1;
    uint64_t at = (uint64_t)offset;
    for (int i = 0; i < count; i++) {
        for (size_t done = 0, part; done < parts[i].iov_len; done += part, at += part) {
            part = min_u64(parts[i].iov_len - done, PAGE - at % PAGE);
            if (lacks_space(file, at, part) || splits_bad_page(file, at, part))
                return at > (uint64_t)offset && !(flags & RWF_DSYNC) ? (ssize_t)at - offset : -1;
            write_page(file, at, part, (const char *)parts[i].iov_base + done);
            reach(AT_DISK_WRITE);
            preempt();
        }
    }
    if ((flags & RWF_DSYNC || file->flags & O_DSYNC) &&
        sync_range(file, (uint64_t)offset, at - (uint64_t)offset))
        return -1;
    note_operation();
    if (file->inode->is_image && offset >= HEADER_PAGE && offset < BITMAP_OFFSET)
        reach_on(self->process->host, AT_LABEL);
    if (file->inode->is_image && offset >= HEADER_SIZE && offset < VOLUME_RECORDS_SIZE)
        reach_on(self->process->host, AT_PROMISE);
    return (ssize_t)at - offset;
}

ssize_t sim_pwrite(int fd, const void *bytes, size_t size, off_t offset)
{
    return sim_pwritev2(fd, &(struct iovec){(void *)bytes, size}, 1, offset, 0);
}

ssize_t sim_write(int fd, const void *bytes, size_t size)
{
    ssize_t put = sim_pwrite(fd, bytes, size, (off_t)file_at(fd)->position);
    file_at(fd)->position += put > 0 ? (uint64_t)put : 0;
    return put;
}

static void punch(struct inode *inode, uint64_t offset, uint64_t size)
{
    uint64_t before = inode_allocated_bytes(inode);
    inode_punch(inode, offset, size);
    give_room(before - inode_allocated_bytes(inode));
}

int sim_fallocate(int fd, int mode, off_t offset, off_t size)
{
    const struct open_file *file = file_at(fd);
    if (!may_change(file, "fallocate", offset, (size_t)size))
        return -1;
    if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE) &&
        splits_bad_page(file, (uint64_t)offset, (uint64_t)size))
        return -1;
    if (mode & FALLOC_FL_PUNCH_HOLE)
        punch(file->inode, (uint64_t)offset, (uint64_t)size);
    else if (lacks_space(file, (uint64_t)offset, (uint64_t)size))
        return -1;
    else if (mode & FALLOC_FL_ZERO_RANGE)
        inode_write(file->inode, (uint64_t)offset, (size_t)size, NULL);
    else
        inode_allocate(file->inode, (uint64_t)offset, (uint64_t)size,
                       !(mode & FALLOC_FL_KEEP_SIZE));
    reach(AT_DISK_WRITE);
    note_operation();
    return 0;
}

/* Only a pool's reserve is made this way, and nobody writes to that. */
int sim_posix_fallocate(int fd, off_t offset, off_t size)
{
    const struct open_file *file = file_at(fd);
    struct inode *inode = file->inode;
    if (!may_change(file, "reserve", offset, (size_t)size))
        return errno;
    uint64_t end = max_u64(inode->reserved, (uint64_t)(offset + size));
    if (!take_room(end - inode->reserved))
        return errno;
    inode_resize(inode, inode->reserved = end);
    return 0;
}

int sim_ftruncate(int fd, off_t size)
{
    const struct open_file *file = file_at(fd);
    if (!may_change(file, "truncate", size, 0))
        return -1;
    uint64_t before = inode_allocated_bytes(file->inode);
    inode_resize(file->inode, (uint64_t)size);
    give_room(before - inode_allocated_bytes(file->inode));
    note_operation();
    return 0;
}

int sim_fsync(int fd)
{
    return sync_range(file_at(fd), 0, INT64_MAX);
}

int sim_fdatasync(int fd)
{
    return sim_fsync(fd);
}

/* It promises nothing about durability. */
int sim_sync_file_range(int fd, off_t offset, off_t size, unsigned flags)
{
    (void)offset, (void)size, (void)flags;
    file_at(fd);
    return 0;
}

/* Only a failed sync leaves a clean page that differs from the disk. */
int sim_posix_fadvise(int fd, off_t offset, off_t size, int advice)
{
    if (offset || size || advice != POSIX_FADV_DONTNEED)
        violation("only dropping a whole file from the cache is simulated");
    inode_evict_all(file_at(fd)->inode);
    return 0;
}
