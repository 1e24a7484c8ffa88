#include "store/disk_id.h"

#include "util/file.h"
#include "util/libc.h"
#include "util/numbers.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>

struct facts {
    struct id before, name;
    uint64_t size, inode, birth;
};

/* Returns whether it is a block device. */
static bool gather(const char *path, struct facts *facts, struct statx *status)
{
    bool found = statx(AT_FDCWD, path, 0, STATX_TYPE | STATX_INO | STATX_BTIME, status) == 0;
    if (found && S_ISREG(status->stx_mode)) {
        facts->inode = status->stx_ino;
        facts->birth = (uint64_t)status->stx_btime.tv_sec << 32 | status->stx_btime.tv_nsec;
    } else {
        facts->name = id_derive(path, strlen(path));
    }
    return found && S_ISBLK(status->stx_mode);
}

static bool read_attribute(const struct statx *device, const char *folder, const char *name,
                           struct id *digest)
{
    struct file_path path = file_path_of("/sys/dev/block/%u:%u/%s%s", device->stx_rdev_major,
                                         device->stx_rdev_minor, folder, name);
    char *text;
    size_t size;
    struct error ignored;
    if (file_load(path.text, 8 * KIB, &text, &size, &ignored))
        return false;
    bool has_content = strspn(text, " \n") < size;
    if (has_content)
        *digest = id_derive(text, size);
    free(text);
    return has_content;
}

struct id disk_id_of(const char *path)
{
    static const char *const NAMES[] = {
        "wwid",    "device/wwid", "serial",           "device/serial",
        "dm/uuid", "md/uuid",     "loop/backing_file"};
    struct facts facts = {0};
    struct statx status;
    if (gather(path, &facts, &status)) {
        /* A partition is known by its disk and its start. */
        const char *folder = read_attribute(&status, "", "start", &facts.before) ? "../" : "";
        for (size_t i = 0; i < COUNT_OF(NAMES); i++)
            if (read_attribute(&status, folder, NAMES[i], &facts.name))
                break;
    }
    return id_derive(&facts, sizeof facts);
}

struct id disk_id_mix(struct id before, const char *path, uint64_t size)
{
    struct facts facts = {.before = before, .size = size};
    struct statx status;
    gather(path, &facts, &status);
    return id_derive(&facts, sizeof facts);
}
