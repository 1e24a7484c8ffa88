#include "snapshot/saved.h"

#include "util/numbers.h"

#include <assert.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

/* An entry is a state, plus for SAVED_DATA the position, which is a multiple of SAVED_BLOCK. */
enum { ENTRY_SIZE = sizeof(uint64_t), ENTRIES_AT_ONCE = 512 };

static int create_nameless(const char *dir, int *fd, struct error *err)
{
    *fd = open(dir, O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    if (*fd < 0 && (errno == EOPNOTSUPP || errno == EISDIR)) { /* NFS, for one. */
        char path[PATH_MAX + 32];
        snprintf(path, sizeof path, "%s/snapshot.XXXXXX", dir);
        if ((*fd = mkostemp(path, O_CLOEXEC)) >= 0)
            unlink(path);
    }
    return *fd < 0 ? FAIL_ERRNO(err, "cannot create a file in the snapshot directory %s", dir) : 0;
}

int saved_open(struct saved *saved, const char *dir, struct error *err)
{
    *saved = (struct saved){.dir = dir};
    pthread_mutex_init(&saved->checking, NULL);
    /* The directory always looks empty, so someone may have removed it since the last time. */
    if (mkdir(dir, 0700) && errno != EEXIST)
        return FAIL_ERRNO(err, "cannot create the snapshot directory %s", dir);
    int rc = create_nameless(dir, &saved->map, err);
    if (!rc && (rc = create_nameless(dir, &saved->data, err)))
        close(saved->map);
    return rc;
}

void saved_discard(struct saved *saved)
{
    /* If these fail, closing frees the space. */
    (void)!ftruncate(saved->data, 0);
    (void)!ftruncate(saved->map, 0);
}

void saved_close(struct saved *saved)
{
    close(saved->data);
    close(saved->map);
}

/* Stops early at the end of the file. */
static int read_some(const struct saved *saved, int fd, uint64_t position, uint64_t length,
                     void *bytes, uint64_t *done, struct error *err)
{
    for (*done = 0; *done < length;) {
        ssize_t got = pread(fd, (char *)bytes + *done, length - *done, (off_t)(position + *done));
        if (got < 0 && errno != EINTR)
            return FAIL_ERRNO(err, "cannot read from %s", saved->dir);
        if (got == 0)
            break;
        *done += got > 0 ? (uint64_t)got : 0;
    }
    return 0;
}

static int write_all(const struct saved *saved, int fd, uint64_t position, uint64_t length,
                     const void *bytes, struct error *err)
{
    for (uint64_t done = 0; done < length;) {
        ssize_t put =
            pwrite(fd, (const char *)bytes + done, length - done, (off_t)(position + done));
        if (put < 0 && errno != EINTR)
            return FAIL_ERRNO(err, "cannot write to %s", saved->dir);
        done += put > 0 ? (uint64_t)put : 0;
    }
    return 0;
}

/* How many blocks from `first` on have their entries in a hole of the map. */
static uint64_t count_unmapped(const struct saved *saved, uint64_t first)
{
    off_t next = lseek(saved->map, (off_t)(first * ENTRY_SIZE), SEEK_DATA);
    if (next < 0)
        return errno == ENXIO ? UINT64_MAX : 0;
    return (uint64_t)next / ENTRY_SIZE - first;
}

static uint64_t entry_in(const struct saved_run *run, uint64_t index)
{
    return run->state + (run->state == SAVED_DATA ? run->position + index * SAVED_BLOCK : 0);
}

int saved_find(struct saved *saved, uint64_t first, uint64_t count, struct saved_run *run,
               struct error *err)
{
    assert(count > 0);
    *run = (struct saved_run){.state = SAVED_LIVE};
    if (count > ENTRIES_AT_ONCE && (run->count = min_u64(count, count_unmapped(saved, first))))
        return 0;
    uint64_t entries[ENTRIES_AT_ONCE] = {0}, ignored;
    count = min_u64(count, ENTRIES_AT_ONCE);
    int rc = read_some(saved, saved->map, first * ENTRY_SIZE, count * ENTRY_SIZE, entries, &ignored,
                       err);
    if (rc)
        return rc;
    if (entries[0] % SAVED_BLOCK > SAVED_DATA)
        return FAIL(err, EIO, "its map in %s is damaged", saved->dir);
    *run = (struct saved_run){entries[0] % SAVED_BLOCK, 1, round_down(entries[0], SAVED_BLOCK)};
    while (run->count < count && entries[run->count] == entry_in(run, run->count))
        run->count++;
    return 0;
}

int saved_read(struct saved *saved, uint64_t position, uint64_t length, void *bytes,
               struct error *err)
{
    uint64_t done;
    int rc = read_some(saved, saved->data, position, length, bytes, &done, err);
    return rc || done == length ? rc : FAIL(err, EIO, "its data in %s is cut short", saved->dir);
}

int saved_put(struct saved *saved, uint64_t first, uint64_t count, enum saved_state state,
              const void *bytes, struct error *err)
{
    assert(state != SAVED_LIVE && count > 0);
    struct saved_run run = {.state = state};
    int rc = 0;
    if (state == SAVED_DATA) {
        run.position = atomic_fetch_add(&saved->data_size, count * SAVED_BLOCK);
        rc = write_all(saved, saved->data, run.position, count * SAVED_BLOCK, bytes, err);
    }
    for (uint64_t done = 0; !rc && done < count; done += ENTRIES_AT_ONCE) {
        uint64_t entries[ENTRIES_AT_ONCE], some = min_u64(count - done, ENTRIES_AT_ONCE);
        for (uint64_t i = 0; i < some; i++)
            entries[i] = entry_in(&run, done + i);
        rc = write_all(saved, saved->map, (first + done) * ENTRY_SIZE, some * ENTRY_SIZE, entries,
                       err);
    }
    return rc;
}

bool saved_uses_scarce_space(struct saved *saved, uint64_t length)
{
    struct statvfs status;
    return saved->data_size && fstatvfs(saved->data, &status) == 0 &&
           (uint64_t)status.f_bavail * status.f_frsize < length;
}

/* Waiting on any range reports a failed write-back of the whole file, once, and starts no I/O. */
static int write_back_error(int fd)
{
    if (sync_file_range(fd, 0, 1, SYNC_FILE_RANGE_WAIT_BEFORE) == 0)
        return 0;
    return errno == EIO || errno == ENOSPC || errno == EDQUOT ? errno : 0;
}

int saved_check(struct saved *saved, struct error *err)
{
    pthread_mutex_lock(&saved->checking);
    if (!saved->write_error && !(saved->write_error = write_back_error(saved->data)))
        saved->write_error = write_back_error(saved->map);
    int code = saved->write_error;
    pthread_mutex_unlock(&saved->checking);
    errno = code;
    return code ? FAIL_ERRNO(err, "cannot write to %s", saved->dir) : 0;
}
