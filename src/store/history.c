#include "store/history.h"

#include "util/file.h"
#include "util/seal.h"
#include "util/thread.h"

#include <fcntl.h>
#include <unistd.h>

enum { MAGIC_SIZE = 8, PLAIN_VERSION = 1, LAYOUT_VERSION = 2 };
static const char MAGIC[] = "JBODSTAT";

static void encode(const struct history_record *record, uint8_t bytes[HISTORY_SIZE])
{
    uint8_t *at = memset(bytes, 0, HISTORY_SIZE);
    put_bytes(&at, MAGIC_SIZE, MAGIC);
    put_number(&at, 4, record->has_layout ? LAYOUT_VERSION : PLAIN_VERSION);
    put_bytes(&at, ID_SIZE, &record->writer);
    put_bytes(&at, ID_SIZE, &record->synced_boot);
    put_number(&at, 1, record->is_modified);
    seal(bytes, HISTORY_SIZE);
}

int history_decode(const uint8_t *bytes, size_t size, struct history_record *record,
                   struct error *err)
{
    const uint8_t *at = bytes;
    if (size < MAGIC_SIZE + 4 || !get_magic(&at, MAGIC_SIZE, MAGIC))
        return FAIL(err, EINVAL, "not a JBOD state file; if it is a damaged one, remove it");
    unsigned version = (unsigned)get_number(&at, 4);
    if (version != PLAIN_VERSION && version != LAYOUT_VERSION)
        return FAIL(err, ENOTSUP, "format version %u is unknown to this release", version);
    *record =
        (struct history_record){.writer = id_random(), .has_layout = version == LAYOUT_VERSION};
    if (size == HISTORY_SIZE && is_sealed(bytes, size)) {
        get_bytes(&at, ID_SIZE, &record->writer);
        get_bytes(&at, ID_SIZE, &record->synced_boot);
        record->is_modified = get_number(&at, 1);
    }
    return 0;
}

static uint64_t client_of(const struct id *writer)
{
    const uint8_t *at = writer->bytes;
    return get_number(&at, ID_SIZE / 2);
}

void history_init(struct history *history)
{
    *history = (struct history){.fd = -1};
    pthread_mutex_init(&history->lock, NULL);
}

int history_load(struct history *history, const char *path, bool read_only, struct error *err)
{
    uint8_t bytes[HISTORY_SIZE + 1];
    if (access(path, F_OK)) {
        if (read_only)
            return 0;
        encode(&(struct history_record){.writer = id_random()}, bytes);
        if (file_publish(path, bytes, HISTORY_SIZE, err))
            return err->code;
    }
    history->fd = open(path, (read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC);
    ssize_t size = history->fd < 0 ? -1 : pread(history->fd, bytes, sizeof bytes, 0);
    if (size < 0)
        return FAIL_ERRNO(err, "cannot read %s", path);
    history->size = size < HISTORY_SIZE ? (uint64_t)size : HISTORY_SIZE;
    int rc = file_lock(history->fd, path, err);
    if (rc)
        return rc == EBUSY ? FAIL(err, rc, "%s; give each its own", err->text) : rc;
    if (history_decode(bytes, (size_t)size, &history->record, err))
        return FAIL_WITHIN(err, "%s", path);
    history->client = client_of(&history->record.writer);
    return 0;
}

void history_close(struct history *history)
{
    if (history->fd >= 0)
        close(history->fd);
}

struct history_record history_get(struct history *history)
{
    pthread_mutex_lock(&history->lock);
    struct history_record record = history->record;
    pthread_mutex_unlock(&history->lock);
    return record;
}

/* Overwrites in place, within one sector: a new file could not be made on a full disk. */
static int save(const struct history *history, struct error *err)
{
    uint8_t bytes[HISTORY_SIZE];
    encode(&history->record, bytes);
    errno = ENOSPC; /* A short write sets none. */
    if (pwrite(history->fd, bytes, sizeof bytes, 0) != sizeof bytes || fdatasync(history->fd))
        return FAIL_ERRNO(err, "cannot write the state file");
    return 0;
}

/* The caller holds the lock. */
static int update(struct history *history, struct id *field, const struct id *value,
                  struct error *err)
{
    ASSERT_LOCKED(&history->lock);
    struct id before = *field;
    *field = *value;
    int rc = history->fd < 0 || id_equal(&before, value) ? 0 : save(history, err);
    if (rc)
        *field = before;
    history->client = client_of(&history->record.writer);
    return rc;
}

static int set_field(struct history *history, struct id *field, const struct id *value,
                     struct error *err)
{
    pthread_mutex_lock(&history->lock);
    int rc = update(history, field, value, err);
    pthread_mutex_unlock(&history->lock);
    return rc;
}

int history_note_writer(struct history *history, const struct id *writer, struct error *err)
{
    uint64_t client = client_of(writer);
    if (client && client == history->client)
        return 0;
    pthread_mutex_lock(&history->lock);
    int rc = client && client == history->client
                 ? 0
                 : update(history, &history->record.writer, writer, err);
    pthread_mutex_unlock(&history->lock);
    return rc;
}

int history_set_writer(struct history *history, const struct id *writer, struct error *err)
{
    return set_field(history, &history->record.writer, writer, err);
}

int history_set_synced(struct history *history, const struct id *boot, struct error *err)
{
    return set_field(history, &history->record.synced_boot, boot, err);
}

int history_accept_modification(struct history *history, struct error *err)
{
    int rc = 0;
    pthread_mutex_lock(&history->lock);
    if (history->record.is_modified) {
        history->record.is_modified = false;
        rc = save(history, err);
        history->record.is_modified = rc;
    }
    pthread_mutex_unlock(&history->lock);
    return rc;
}

int history_note_modification(struct history *history, struct error *err)
{
    history->record.is_modified = true;
    return save(history, err);
}

int history_require_layout(struct history *history, struct error *err)
{
    if (history->record.has_layout)
        return 0;
    history->record.has_layout = true;
    return save(history, err);
}
