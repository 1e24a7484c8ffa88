#include "backup/destination.h"

#include "backup/file_image.h"
#include "backup/nbd_image.h"
#include "store/nbd_disk.h"
#include "util/libc.h"

#include <sys/file.h>

enum { READER_POLL_MS = 20 };

static bool is_standard_output(const char *target)
{
    static const char *const NAMES[] = {"-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"};
    for (size_t i = 0; i < COUNT_OF(NAMES); i++)
        if (strcmp(target, NAMES[i]) == 0)
            return true;
    return false;
}

static int check_suits_pipe(const struct export_order *order, struct error *err)
{
    if (!order->since && !order->verify)
        return 0;
    return FAIL(err, EINVAL, "%s needs a file, a device or an NBD URI, since it reads its target",
                order->since ? "--since" : "--verify");
}

/* errno explains a negative `fd`. */
static int adopt_pipe(struct destination *destination, int fd, const char *name, struct error *err)
{
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot open %s", name);
    destination->kind = TO_PIPE;
    destination->pipe = pipe_open(fd, name);
    if (isatty(destination->pipe.fd))
        return FAIL(err, EINVAL, "%s is a terminal; redirect it, or name a file", name);
    return 0;
}

/* A blocking open of a FIFO could not be interrupted. */
static int open_pipe(const struct census *census, struct destination *destination, bool is_fifo,
                     struct error *err)
{
    const char *path = destination->order->target;
    int fd;
    while ((fd = open(path, O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC)) < 0 && is_fifo &&
           errno == ENXIO) {
        if (census_check_stopping(census, err))
            return err->code;
        sleep_ms(READER_POLL_MS);
    }
    return adopt_pipe(destination, fd, path, err);
}

static int open_in_place(struct destination *destination, bool is_device, struct error *err)
{
    const char *path = destination->order->target;
    int fd = open(path, O_RDWR | O_CLOEXEC | (is_device ? O_EXCL : 0));
    if (fd < 0 && errno == EBUSY)
        return FAIL(err, EBUSY, "%s is mounted, or otherwise in use", path);
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot open %s", path);
    destination->kind = is_device ? TO_DISK : TO_OLD_FILE;
    if (file_image_open(fd, path, &destination->image, err))
        return err->code;
    if (!is_device && flock(fd, LOCK_EX | LOCK_NB) && errno == EWOULDBLOCK)
        return FAIL(err, EBUSY, "%s is locked by another export, or by a server", path);
    return 0;
}

static int create_file(struct destination *destination, struct error *err)
{
    const struct export_order *order = destination->order;
    const char *path = order->target;
    struct stat status;
    if (!*path || path[strlen(path) - 1] == '/')
        return FAIL(err, EINVAL, "'%s' is not the name of a file", path);
    if (!order->force && !lstat(path, &status))
        return FAIL(err, EEXIST,
                    "%s exists already; give --force to replace it, or --since to update it", path);
    if (new_file_create(path, &destination->file, err))
        return err->code;
    destination->kind = TO_NEW_FILE;
    return file_image_open(destination->file.fd, path, &destination->image, err);
}

int destination_open(const struct census *census, const struct export_order *order,
                     struct destination *destination, struct error *err)
{
    const char *path = order->target;
    struct stat status;
    *destination = (struct destination){.order = order};
    if (is_standard_output(path)) {
        int rc = check_suits_pipe(order, err);
        return rc ? rc
                  : adopt_pipe(destination, fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0),
                               "standard output", err);
    }
    if (is_nbd_uri(path)) {
        destination->kind = TO_DISK;
        return nbd_image_open(census, path, true, &destination->image, err);
    }
    if (stat(path, &status)) {
        if (errno != ENOENT)
            return FAIL_ERRNO(err, "cannot open %s", path);
        if (order->since)
            return FAIL(err, ENOENT, "%s does not exist; make the first image without --since",
                        path);
        return create_file(destination, err);
    }
    if (S_ISDIR(status.st_mode))
        return FAIL(err, EISDIR, "%s is a directory; name a file in it", path);
    if (S_ISSOCK(status.st_mode))
        return FAIL(err, EINVAL, "%s is a socket; an NBD server's is nbd+unix:///?socket=PATH",
                    path);
    if (S_ISREG(status.st_mode) && !order->since)
        return create_file(destination, err);
    if (S_ISREG(status.st_mode) || S_ISBLK(status.st_mode))
        return open_in_place(destination, S_ISBLK(status.st_mode), err);
    int rc = check_suits_pipe(order, err);
    return rc ? rc : open_pipe(census, destination, S_ISFIFO(status.st_mode), err);
}

static bool is_file(const struct destination *destination)
{
    return destination->kind == TO_NEW_FILE || destination->kind == TO_OLD_FILE;
}

int destination_extend(struct destination *destination, uint64_t size, struct error *err)
{
    struct block *image = destination->image;
    return is_file(destination) && image->size < size ? file_image_resize(image, size, err) : 0;
}

int destination_sync(struct destination *destination, uint64_t size, struct error *err)
{
    if (destination->kind == TO_PIPE)
        return pipe_finish(&destination->pipe, err);
    if (is_file(destination) && file_image_resize(destination->image, size, err))
        return err->code;
    return block_flush(destination->image, err);
}

int destination_publish(struct destination *destination, struct error *err)
{
    if (destination->kind != TO_NEW_FILE)
        return 0;
    return new_file_publish(&destination->file, destination->order->force, err);
}

void destination_close(struct destination *destination)
{
    block_close(destination->image);
    if (destination->kind == TO_PIPE)
        close(destination->pipe.fd);
    if (destination->kind == TO_NEW_FILE)
        new_file_discard(&destination->file);
}
