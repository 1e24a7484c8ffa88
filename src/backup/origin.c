#include "backup/origin.h"

#include "backup/file_image.h"
#include "backup/formats.h"
#include "backup/nbd_image.h"
#include "store/nbd_disk.h"
#include "util/libc.h"

enum {
    IMAGE_PIECE = MIB,
    PIPE_PIECE = LARGEST_PIECE, /* The more has been read, the less often the draft must grow. */
};

static void warn_if_mounted(const struct census *census, const char *path)
{
    int fd = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (fd >= 0)
        close(fd);
    else if (errno == EBUSY)
        log_line(census->observer.warn,
                 "%s is mounted, or otherwise in use; unless nothing writes to it now, the volume "
                 "will be inconsistent",
                 path);
}

/* Standard input may be a file too, whose holes then need no reading. */
static int open_path(const struct census *census, const char *path, struct origin *origin,
                     struct error *err)
{
    bool is_input = strcmp(path, "-") == 0;
    const char *name = origin->name = is_input ? "standard input" : path;
    struct stat status;
    int fd = origin->pipe.fd = is_input ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                                        : open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0 && errno == ENXIO && !stat(path, &status) && S_ISSOCK(status.st_mode))
        return FAIL(err, EINVAL, "%s is a socket; an NBD server's is nbd+unix:///?socket=PATH",
                    path);
    if (fd < 0 || fstat(fd, &status))
        return FAIL_ERRNO(err, "cannot open %s", name);
    if (S_ISDIR(status.st_mode))
        return FAIL(err, EISDIR, "%s is a directory", name);
    if (isatty(fd))
        return FAIL(err, EINVAL, "%s is a terminal; pipe an image into it, or name a file", name);
    if (S_ISCHR(status.st_mode) && !is_input)
        return FAIL(err, EINVAL, "%s is neither a file, a block device nor a pipe", name);
    if (S_ISBLK(status.st_mode) && !is_input)
        warn_if_mounted(census, path);
    if ((S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)) && lseek(fd, 0, SEEK_CUR) == 0) {
        origin->pipe.fd = -1;
        return file_image_open(fd, name, &origin->image, err);
    }
    origin->pipe = pipe_open(fd, name);
    return 0;
}

static int begin_image(struct origin *origin, struct error *err)
{
    struct block *image = origin->image;
    origin->size = image->size;
    origin->piece_size = IMAGE_PIECE;
    scan_begin(&origin->scan, image, 0, round_up(image->size, VOLUME_BLOCK));
    return image->size ? image_read(image, 0, VOLUME_BLOCK, origin->start, err) : 0;
}

static int begin_pipe(const struct census *census, struct origin *origin, struct error *err)
{
    size_t got;
    origin->pipe.stopping = census->observer.stopping;
    int rc = pipe_read(&origin->pipe, origin->start, VOLUME_BLOCK, &got, err);
    origin->size = got;
    origin->has_ended = got < VOLUME_BLOCK;
    origin->piece_size = PIPE_PIECE;
    return rc;
}

int origin_open(const struct census *census, const struct import_order *order,
                struct origin *origin, struct error *err)
{
    const char *source = order->source;
    *origin = (struct origin){.name = source, .pipe.fd = -1};
    pthread_mutex_init(&origin->pipe_lock, NULL);
    int rc = is_nbd_uri(source) ? nbd_image_open(census, source, false, &origin->image, err)
                                : open_path(census, source, origin, err);
    if (rc || (rc = origin->image ? begin_image(origin, err) : begin_pipe(census, origin, err)))
        return rc;
    if (!origin->size)
        return FAIL(err, EINVAL, "%s is empty", origin->name);
    bool is_named_file = origin->image && !is_nbd_uri(source) && strcmp(source, "-") != 0;
    if (!order->is_raw && format_check_raw(order, is_named_file, origin->start, err))
        return FAIL_WITHIN(err, "%s", origin->name);
    return 0;
}

/* The first piece begins with the block that origin_open has read. */
static int take_from_pipe(struct origin *origin, struct crew *crew, uint8_t *buffer,
                          struct run *run, struct error *err)
{
    size_t got = 0;
    pthread_mutex_lock(&origin->pipe_lock);
    size_t ahead = origin->size - origin->piped;
    memcpy(buffer, origin->start, ahead);
    origin->pipe.stopping = &crew->is_ending;
    int rc = origin->has_ended
                 ? 0
                 : pipe_read(&origin->pipe, buffer + ahead, PIPE_PIECE - ahead, &got, err);
    got += ahead;
    *run = (struct run){origin->piped, round_up(got, VOLUME_BLOCK), false};
    origin->size = origin->piped += got;
    origin->has_ended = got < PIPE_PIECE;
    pthread_mutex_unlock(&origin->pipe_lock);
    memset(buffer + got, 0, run->length - got);
    return rc;
}

int origin_take(struct origin *origin, struct crew *crew, uint8_t *buffer, struct run *run,
                struct error *err)
{
    if (!origin->image)
        return take_from_pipe(origin, crew, buffer, run, err);
    int rc = scan_next(&origin->scan, IMAGE_PIECE, run, err);
    if (rc || !run->length || run->is_zero || (rc = crew_pace(crew, run->length, err)))
        return rc;
    return image_read(origin->image, run->offset, run->length, buffer, err);
}

void origin_close(struct origin *origin)
{
    block_close(origin->image);
    if (origin->pipe.fd >= 0)
        close(origin->pipe.fd);
}
