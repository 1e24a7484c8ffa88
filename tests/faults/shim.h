/* What the LD_PRELOAD shims share. A test steers them through the folder in JBOD_SHIM_DIR. */
#ifndef JBOD_TESTS_SHIM_H
#define JBOD_TESTS_SHIM_H

#include <dlfcn.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define EXPORTED __attribute__((visibility("default")))
/* The definition that the shim hides. */
#define NEXT(function) (__extension__(__typeof__(&(function))) shim_next(#function))

/* With large files on 32 bits, the headers turn pread into pread64, and so on. */
static inline void *shim_next(const char *name)
{
#ifdef __USE_FILE_OFFSET64
    char wide[32];
    snprintf(wide, sizeof wide, "%s64", name);
    void *found = dlsym(RTLD_NEXT, strcmp(name, "pwritev2") == 0 ? "pwritev64v2" : wide);
    if (found)
        return found;
#endif
    return dlsym(RTLD_NEXT, name);
}

struct path {
    char text[PATH_MAX];
};

static inline struct path shim_path(const char *name)
{
    struct path path;
    const char *folder = getenv("JBOD_SHIM_DIR");
    snprintf(path.text, sizeof path.text, "%s/%s", folder ? folder : ".", name);
    return path;
}

/* A switch is a symbolic link to a number, which is set atomically and read without allocating. */
static inline int shim_switch(const char *name)
{
    char number[16] = "";
    if (readlink(shim_path(name).text, number, sizeof number - 1) < 0)
        return 0;
    return (int)strtol(number, NULL, 10);
}

/* Whether the path of `fd` ends with `suffix`, and that path. */
static inline bool shim_is_file(int fd, const char *suffix, struct path *path)
{
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t size = readlink(link, path->text, sizeof path->text - 1);
    path->text[size < 0 ? 0 : size] = '\0';
    return size > (ssize_t)strlen(suffix) &&
           strcmp(path->text + size - strlen(suffix), suffix) == 0;
}

#endif
