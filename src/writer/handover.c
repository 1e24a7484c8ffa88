#include "writer/handover.h"

#include <fcntl.h>
#include <stddef.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

static const char MAGIC[] = "JBODHAND";

/* The file is these structs as they lie in memory, and other folders define some of them. A change
 * to any would make this release misread the file of the last one, so it must not compile. The
 * numbers hold on 32 and 64 bits alike.
 *
 * To add a field, append it to struct handover, pin it here and raise HANDOVER_VERSION. An older
 * file is extended when it is opened, so a new field must be safe when it reads as 0. */
#define PIN(type, field, offset, size)                                                             \
    _Static_assert(offsetof(struct type, field) == (offset) &&                                     \
                       sizeof(((struct type *)0)->field) == (size),                                \
                   "the handover file's layout has changed at " #type "." #field)

PIN(address, host, 0, 256);
PIN(address, port, 256, 2);
PIN(address, text, 258, 272);

PIN(continuity, identity, 0, 16);
PIN(continuity, first_writer, 16, 16);
PIN(continuity, boot, 32, 16);
PIN(continuity, host_boot, 48, 16);
PIN(continuity, size, 64, 8);
PIN(continuity, name, 72, 8);
PIN(continuity, count, 80, 8);
PIN(continuity, claimed_count, 88, 8);
PIN(continuity, recorded_count, 96, 8);
PIN(continuity, has_begun, 104, 1);
PIN(continuity, is_classic, 105, 1);
PIN(continuity, has_written, 106, 1);
PIN(continuity, has_unflushed, 107, 1);
PIN(continuity, has_unreported_loss, 108, 1);
PIN(continuity, may_lack_writes, 109, 1);

PIN(signature, bytes, 0, 15);
PIN(known_signatures, confirmed, 0, 61440);
PIN(known_signatures, sent, 61440, 61440);
PIN(known_signatures, undefined, 122880, 4096);

PIN(handover_slot, address, 0, 530);
PIN(handover_slot, used, 530, 1);
PIN(handover_slot, spare, 531, 1);
PIN(handover_slot, continuity, 536, 112);
PIN(handover_slot, known_signatures, 648, 126976);

PIN(handover, magic, 0, 8);
PIN(handover, version, 8, 4);
PIN(handover, has_served, 12, 1);
PIN(handover, deposed, 13, 1);
PIN(handover, has_lost_writes, 14, 1);
PIN(handover, dirty_lines, 16, 8);
PIN(handover, array, 24, 16);
PIN(handover, slots, 40, 8167936);
PIN(handover, is_current, 8167976, 64);
_Static_assert(HANDOVER_VERSION == 2 && sizeof(struct handover) == 8168040,
               "a handover file of another size needs another version");

/* The space is taken now, since a store into a hole on a full filesystem would be fatal. */
static int prepare_file(int fd, struct error *err)
{
    struct stat status;
    struct {
        char magic[sizeof MAGIC - 1];
        uint32_t version;
    } start = {.version = HANDOVER_VERSION};
    if (flock(fd, LOCK_EX | LOCK_NB))
        return FAIL_ERRNO(err, "cannot lock it; does another nbdkit have it");
    if (fstat(fd, &status))
        return FAIL_ERRNO(err, "cannot examine it");
    if (status.st_size == 0) {
        memcpy(start.magic, MAGIC, sizeof start.magic);
        if (pwrite(fd, &start, sizeof start, 0) != sizeof start)
            return FAIL_ERRNO(err, "cannot write it");
    } else if (pread(fd, &start, sizeof start, 0) != sizeof start ||
               memcmp(start.magic, MAGIC, sizeof start.magic) != 0) {
        return FAIL(err, EINVAL, "it is not a handover file; name one that does not exist");
    } else if (start.version < 1 || start.version > HANDOVER_VERSION) {
        error_set(err, ENOTSUP, "version %u is unknown to this release", start.version);
        return handover_refuse(err);
    }
    errno = posix_fallocate(fd, 0, sizeof(struct handover));
    return errno ? FAIL_ERRNO(err, "cannot extend it") : 0;
}

int handover_map(const char *path, struct handover **handover, struct error *err)
{
    int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot open %s", path);
    int rc = prepare_file(fd, err);
    if (!rc) {
        *handover = mmap(NULL, sizeof **handover, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        rc = *handover == MAP_FAILED ? FAIL_ERRNO(err, "cannot map it") : 0;
    }
    if (!rc) /* An older release would not keep the new fields true. */
        (*handover)->version = HANDOVER_VERSION;
    close(fd); /* The mapping keeps the lock. */
    return rc ? FAIL_WITHIN(err, "%s", path) : 0;
}

int handover_inherit(struct handover *handover, bool *is_resuming, struct error *err)
{
    if (!(*is_resuming = handover->has_served)) {
        handover->array = (struct id){0};
        for (size_t i = 0; i < HANDOVER_SLOTS; i++)
            handover->slots[i].used = false;
        return 0;
    }
    if (handover->deposed)
        error_set(err, ESTALE, "another writer has taken over");
    else if (handover->dirty_lines)
        error_set(err, EIO, "write-back data was lost with the last nbdkit");
    else if (handover->has_lost_writes)
        error_set(err, EIO, "a server has lost writes that were not flushed");
    else
        return 0;
    return handover_refuse(err);
}

struct handover_slot *handover_take_slot(struct handover *handover, const struct address *address)
{
    struct handover_slot *vacant = NULL;
    for (size_t i = 0; handover && i < HANDOVER_SLOTS; i++) {
        struct handover_slot *slot = &handover->slots[i];
        if (slot->used && strcmp(slot->address.text, address->text) == 0)
            return slot;
        if (!vacant && !slot->used)
            vacant = slot;
    }
    if (vacant) {
        vacant->address = *address;
        vacant->spare = handover->is_current[vacant - handover->slots] = false;
        vacant->continuity = (struct continuity){0};
        vacant->used = true;
    }
    return vacant;
}

void handover_free_slot(struct handover_slot *slot)
{
    if (slot)
        slot->used = false;
}

int handover_refuse(struct error *err)
{
    return FAIL(err, ENOTRECOVERABLE, "cannot resume: %s", err->text);
}
