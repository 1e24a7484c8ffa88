#include "attach/users.h"

#include "attach/kernel.h"

#include <glob.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* Whether `path` leads through nbdN, or ends in it or in one of its partitions. */
static bool names_device(const char *path, int index)
{
    char name[32];
    size_t length = (size_t)snprintf(name, sizeof name, "/nbd%d", index);
    const char *at = strstr(path, name);
    return at && (!at[length] || at[length] == '/' || at[length] == 'p');
}

static bool links_to_device(const char *link, const char *prefix, int index)
{
    char target[PATH_MAX] = "";
    return readlink(link, target, sizeof target - 1) > 0 &&
           strncmp(target, prefix, strlen(prefix)) == 0 && names_device(target, index);
}

static int check_holders(int index, struct error *err)
{
    char whole[64], parts[64];
    snprintf(whole, sizeof whole, "/sys/block/nbd%d/holders/*", index);
    snprintf(parts, sizeof parts, "/sys/block/nbd%d/nbd*/holders/*", index);
    glob_t found = {0};
    int rc = 0;
    if (!glob(whole, 0, NULL, &found) || !glob(parts, 0, NULL, &found))
        rc = FAIL(err, EBUSY, "%s is in use by %s", device_path(index).text,
                  strrchr(found.gl_pathv[0], '/') + 1);
    globfree(&found);
    return rc;
}

int users_check_mounts(int index, struct error *err)
{
    FILE *mounts = fopen("/proc/self/mountinfo", "re");
    char *line = NULL, number[32], place[512], link[64];
    size_t capacity = 0;
    int rc = 0;
    while (!rc && mounts && getline(&line, &capacity, mounts) > 0) {
        if (sscanf(line, "%*s %*s %31s %*s %511s", number, place) != 2)
            continue;
        snprintf(link, sizeof link, "/sys/dev/block/%s", number);
        if (links_to_device(link, "", index))
            rc = FAIL(err, EBUSY, "%s is mounted on %s", device_path(index).text, place);
    }
    free(line);
    if (mounts)
        fclose(mounts);
    return rc ? rc : check_holders(index, err);
}

int users_check_processes(int index, pid_t except, struct error *err)
{
    glob_t found = {0};
    int rc = 0;
    glob("/proc/[0-9]*/fd/[0-9]*", GLOB_NOSORT, NULL, &found);
    for (size_t i = 0; !rc && i < found.gl_pathc; i++) {
        long pid = strtol(found.gl_pathv[i] + strlen("/proc/"), NULL, 10);
        if (pid != except && links_to_device(found.gl_pathv[i], "/dev/nbd", index))
            rc = FAIL(err, EBUSY, "%s is open in process %ld", device_path(index).text, pid);
    }
    globfree(&found);
    return rc;
}

bool users_is_on_device(const char *path, int index)
{
    char text[PATH_MAX];
    snprintf(text, sizeof text, "%s", path);
    struct stat status;
    if (stat(path, &status) && stat(dirname(text), &status))
        return false;
    size_t length = (size_t)snprintf(text, sizeof text, "/sys/dev/block/%u:%u",
                                     major(status.st_dev), minor(status.st_dev));
    bool is_on_it = false;
    /* Each turn looks one layer further down the stack. */
    for (glob_t found; !is_on_it && length < sizeof text && !glob(text, 0, NULL, &found);) {
        for (size_t i = 0; i < found.gl_pathc; i++)
            is_on_it |= links_to_device(found.gl_pathv[i], "", index);
        globfree(&found);
        length += (size_t)snprintf(text + length, sizeof text - length, "/slaves/*");
    }
    return is_on_it;
}
