#include "backup/new_file.h"

#include "util/id.h"
#include "util/libc.h"

#include <inttypes.h>
#include <libgen.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>

static struct file_path folder_of(const struct new_file *file)
{
    struct file_path copy = file->path;
    return file_path_of("%s", dirname(copy.text));
}

static struct file_path interim_path(const struct new_file *file)
{
    return file_path_of("%s/.jbod-export-%016" PRIx64, folder_of(file).text, random_token());
}

static struct file_path descriptor_path(const struct new_file *file)
{
    return file_path_of("/proc/self/fd/%d", file->fd);
}

static bool create_nameless(struct new_file *file)
{
    file->fd = open(folder_of(file).text, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (file->fd < 0)
        return false;
    if (access(descriptor_path(file).text, F_OK) == 0) /* Naming it will need /proc. */
        return true;
    close(file->fd);
    return false;
}

int new_file_create(const char *path, struct new_file *file, struct error *err)
{
    char real[PATH_MAX];
    struct stat old;
    *file = (struct new_file){.path = file_path_of("%s", realpath(path, real) ? real : path)};
    if (!create_nameless(file)) {
        struct file_path interim = interim_path(file);
        file->fd = open(interim.text, O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
        if (file->fd < 0)
            return FAIL_ERRNO(err, "cannot create %s", path);
        file->interim = interim;
    }
    /* The old mode in another group would let other people read it. */
    if (!stat(file->path.text, &old) && !fchown(file->fd, old.st_uid, old.st_gid))
        fchmod(file->fd, old.st_mode & 0777);
    return 0;
}

static int link_descriptor(const struct new_file *file, const struct file_path *path)
{
    return linkat(AT_FDCWD, descriptor_path(file).text, AT_FDCWD, path->text, AT_SYMLINK_FOLLOW);
}

/* These two fail as a system call does. NFS has only links, and FAT has none. */
static int take_free_name(struct new_file *file)
{
    const char *interim = file->interim.text, *path = file->path.text;
    if (!*interim)
        return link_descriptor(file, &file->path);
    if (!syscall(SYS_renameat2, AT_FDCWD, interim, AT_FDCWD, path, RENAME_NOREPLACE) ||
        (errno != EEXIST && !link(interim, path)))
        return 0;
    if (errno == EEXIST || access(path, F_OK) == 0) {
        errno = EEXIST;
        return -1;
    }
    return rename(interim, path);
}

static int take_name_over(struct new_file *file)
{
    if (!*file->interim.text) {
        struct file_path interim = interim_path(file);
        if (link_descriptor(file, &interim))
            return -1;
        file->interim = interim;
    }
    return rename(file->interim.text, file->path.text);
}

int new_file_publish(struct new_file *file, bool replaces, struct error *err)
{
    const char *path = file->path.text;
    if ((replaces ? take_name_over : take_free_name)(file))
        return errno == EEXIST ? FAIL(err, EEXIST,
                                      "%s has appeared meanwhile; give --force to replace it", path)
                               : FAIL_ERRNO(err, "cannot create %s", path);
    new_file_discard(file);
    if (fsync(file->fd)) /* For its count of links. */
        return FAIL_ERRNO(err, "cannot sync %s", path);
    return file_sync_parent(path, err);
}

void new_file_discard(struct new_file *file)
{
    if (*file->interim.text)
        unlink(file->interim.text);
    *file->interim.text = '\0';
}
