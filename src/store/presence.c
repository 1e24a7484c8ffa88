#include "store/presence.h"

#include "store/files.h"

#include <fcntl.h>
#include <unistd.h>

static const char TRUNCATED[] = "truncated";

void presence_init(struct presence *presence)
{
    *presence = (struct presence){.description_fd = -1};
}

void presence_close(struct presence *presence)
{
    if (presence->description_fd >= 0)
        close(presence->description_fd);
    presence->description_fd = -1;
}

static bool is_same_file(const struct stat *a, const struct stat *b)
{
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

/* Any other failure, such as a passing one of a network filesystem, proves nothing. */
static bool means_absent(int error)
{
    return error == ENOENT || error == ENOTDIR || error == ESTALE;
}

static bool directory_is_renamed(const struct store *store)
{
    struct stat opened, named;
    if (store->dir_fd < 0 || fstat(store->dir_fd, &opened) || !opened.st_nlink)
        return false;
    if (stat(store->dir_path.text, &named))
        return means_absent(errno);
    return !is_same_file(&opened, &named);
}

/* A path that leads to the file even if its directory has been renamed. */
static struct file_path present_path(const struct store *store, const char *path)
{
    if (!store->presence.directory_is_renamed)
        return file_path_of("%s", path);
    return file_path_of("/proc/self/fd/%d%s", store->dir_fd, path + strlen(store->dir_path.text));
}

/* Says what has happened to the file, or returns NULL if it is in place. */
static const char *fate_of_file(const struct store *store, const struct store_file *file)
{
    struct stat opened, named;
    if (fstat(file->fd, &opened))
        return means_absent(errno) ? "deleted" : NULL;
    if ((uint64_t)opened.st_size < file->size)
        return TRUNCATED;
    if (!stat(present_path(store, file->path).text, &named))
        return is_same_file(&opened, &named) ? NULL : "replaced by another file";
    if (!means_absent(errno))
        return NULL;
    return opened.st_nlink ? "renamed or moved" : "deleted";
}

/* The digest ignores the layout of the JSON. */
static int digest_description(const struct store *store, const char *path, struct id *digest)
{
    struct description description;
    struct error ignored;
    int rc = description_load(path, store->description.is_given, &description, &ignored);
    if (rc)
        return rc;
    char text[DESCRIPTION_MAX_SIZE];
    *digest = id_derive(text, description_format(&description, text));
    return 0;
}

void presence_accept_description(struct store *store)
{
    ASSERT_LOCKED(&store->files_lock);
    struct presence *presence = &store->presence;
    const char *path = store->description_path.text;
    presence_close(presence);
    /* A store that is read-only or short of space may have no description, and then needs none. */
    if (*path && !stat(path, &presence->description_status) &&
        !digest_description(store, path, &presence->description_digest))
        presence->description_fd = open(path, O_RDONLY | O_CLOEXEC);
}

static const char *fate_of_description(struct store *store)
{
    struct presence *presence = &store->presence;
    struct stat named, *known = &presence->description_status;
    if (presence->description_fd < 0)
        return NULL;
    struct file_path path = present_path(store, store->description_path.text);
    if (stat(path.text, &named))
        return means_absent(errno) ? "deleted or moved" : NULL;
    if (is_same_file(&named, known) && named.st_size == known->st_size &&
        named.st_mtim.tv_sec == known->st_mtim.tv_sec &&
        named.st_mtim.tv_nsec == known->st_mtim.tv_nsec)
        return NULL;
    if (!S_ISREG(named.st_mode))
        return "replaced by another file";
    struct id digest;
    int rc = digest_description(store, path.text, &digest);
    if (rc == ENOMEM || rc == EMFILE || rc == ENFILE)
        return NULL;
    if (rc || !id_equal(&digest, &presence->description_digest))
        return "changed";
    *known = named;
    return NULL;
}

/* Returns whether that is news. */
static bool follow_directory(struct store *store)
{
    bool is_renamed = directory_is_renamed(store);
    if (is_renamed == store->presence.directory_is_renamed)
        return false;
    store->presence.directory_is_renamed = is_renamed;
    if (is_renamed)
        log_line(store->log,
                 "directory %s was renamed; its files are still served, but give the new name at "
                 "the next start",
                 store->dir_path.text);
    return true;
}

/* The next start would take such a copy for this JBOD, and serve old data without an error. */
static bool copy_has_taken_name(const struct store *store)
{
    struct description found;
    struct error ignored;
    return store->presence.directory_is_renamed &&
           !description_load(store->description_path.text, false, &found, &ignored) &&
           id_equal(&found.identity, &store->description.identity);
}

struct misplaced {
    const char *path, *fate; /* Of the first. */
    unsigned count;
};

static void count_misplaced(struct misplaced *misplaced, const char *path, const char *fate)
{
    if (fate && !misplaced->count++)
        *misplaced = (struct misplaced){.path = path, .fate = fate, .count = 1};
}

static struct misplaced find_misplaced(struct store *store, const struct store_files *list)
{
    struct misplaced misplaced = {0};
    for (const struct store_file *file = list->files; file < list->files + list->count; file++) {
        const char *fate = file->path ? fate_of_file(store, file) : NULL;
        count_misplaced(&misplaced, file->path, fate);
        if (fate == TRUNCATED && !store->presence.truncation.code)
            error_set(&store->presence.truncation, ESTALE,
                      "%s was truncated under the running server", file->path);
    }
    count_misplaced(&misplaced, store->description_path.text, fate_of_description(store));
    return misplaced;
}

int presence_check(struct store *store, const struct store_files *list, struct error *err)
{
    ASSERT_LOCKED(&store->files_lock);
    struct misplaced misplaced = find_misplaced(store, list);
    if (follow_directory(store))
        misplaced = find_misplaced(store, list);
    if (store->presence.truncation.code)
        return FAIL(err, ESTALE, "%s", store->presence.truncation.text);
    if (copy_has_taken_name(store))
        return FAIL(err, ESTALE, "directory %s was replaced by a copy under the running server",
                    store->dir_path.text);
    if (!misplaced.count)
        return 0;
    return FAIL(err, ESTALE, "%s was %s under the running server%s", misplaced.path, misplaced.fate,
                misplaced.count > 1 ? ", and other files are not in place either" : "");
}
