#include "attach/mounts.h"

#include "util/file.h"

#include <fcntl.h>
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* A line of /proc/PID/mountinfo. */
struct mount {
    long number;
    dev_t id;
    char *place, *source;
    bool is_read_only; /* The filesystem is, and not only this mount of it. */
};

/* The kernel writes a space, a tab, a newline or a backslash as \ and three octal digits. */
static char *unescape(char *text)
{
    char *to = text;
    for (const char *from = text; *from; to++) {
        bool is_escape = *from == '\\' && strspn(from + 1, "01234567") >= 3;
        *to = (char)(is_escape ? (from[1] - '0') << 6 | (from[2] - '0') << 3 | (from[3] - '0')
                               : *from);
        from += is_escape ? 4 : 1;
    }
    *to = '\0';
    return text;
}

static bool split(char *text, char **words, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!(words[i] = strsep(&text, " \n")))
            return false;
    return true;
}

static bool parse_mount(char *line, struct mount *mount)
{
    enum { NUMBER, PARENT, ID, ROOT, PLACE, MOUNT_WORDS };
    enum { TYPE, SOURCE, OPTIONS, FILESYSTEM_WORDS };
    char *first[MOUNT_WORDS], *second[FILESYSTEM_WORDS], *divide = strstr(line, " - "), *colon;
    if (!divide || !split(divide + strlen(" - "), second, FILESYSTEM_WORDS) ||
        !split(line, first, MOUNT_WORDS))
        return false;
    unsigned long high = strtoul(first[ID], &colon, 10);
    if (*colon != ':')
        return false;
    *mount = (struct mount){strtol(first[NUMBER], NULL, 10),
                            makedev((unsigned)high, (unsigned)strtoul(colon + 1, NULL, 10)),
                            unescape(first[PLACE]), unescape(second[SOURCE]),
                            strncmp(second[OPTIONS], "ro", 2) == 0};
    return true;
}

/* btrfs has an id that is no device's, so its source tells. */
static bool is_on(const struct mount *mount, const struct devices *devices)
{
    struct stat status;
    if (major(mount->id))
        return devices_include(devices, mount->id);
    return strncmp(mount->source, "/dev/", strlen("/dev/")) == 0 && !stat(mount->source, &status) &&
           S_ISBLK(status.st_mode) && devices_include(devices, status.st_rdev);
}

static long mount_number_of(int fd)
{
    static const char FIELD[] = "\nmnt_id:";
    char *text;
    size_t size;
    struct error ignored;
    if (file_load(file_path_of("/proc/self/fdinfo/%d", fd).text, PATH_MAX, &text, &size, &ignored))
        return -1;
    const char *at = strstr(text, FIELD);
    long number = at ? strtol(at + strlen(FIELD), NULL, 10) : -1;
    free(text);
    return number;
}

/* Another mount may cover this one, and a mount may be of a single FIFO or device. So the path is
 * looked at before it is opened. Returns an errno value. */
static int open_mount(const char *process, const struct mount *mount, int *fd)
{
    int path = open(file_path_of("%s/root%s", process, mount->place).text, O_PATH | O_CLOEXEC);
    if (path < 0)
        return errno;
    struct stat status;
    int rc = EXDEV;
    if (mount_number_of(path) == mount->number && !fstat(path, &status) &&
        (S_ISDIR(status.st_mode) || S_ISREG(status.st_mode))) {
        *fd = open(file_path_of("/proc/self/fd/%d", path).text, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
        rc = *fd < 0 ? errno : 0;
    }
    close(path);
    return rc;
}

static int note_mount(const char *process, const struct mount *mount, struct filesystems *found,
                      struct error *err)
{
    struct filesystem *item = found->items;
    while (item < found->items + found->count && item->id != mount->id)
        item++;
    if (item == found->items + MAX_FILESYSTEMS)
        return FAIL(err, E2BIG, "it has over %d filesystems", MAX_FILESYSTEMS);
    if (item == found->items + found->count) {
        found->count++;
        *item = (struct filesystem){.id = mount->id, .fd = -1};
        snprintf(item->place, sizeof item->place, "%s", mount->place);
    }
    if (item->fd < 0)
        item->failure = open_mount(process, mount, &item->fd);
    return 0;
}

/* Sets `*is_read` unless the process has ended. */
static int search_process(const char *process, const struct devices *devices,
                          struct filesystems *found, bool *is_read, struct error *err)
{
    FILE *table = fopen(file_path_of("%s/mountinfo", process).text, "re");
    *is_read = table;
    if (!table)
        return 0;
    char *line = NULL;
    size_t capacity = 0;
    int rc = 0;
    for (struct mount mount; !rc && getline(&line, &capacity, table) > 0;)
        if (parse_mount(line, &mount) && !mount.is_read_only && is_on(&mount, devices))
            rc = note_mount(process, &mount, found, err);
    free(line);
    fclose(table);
    return rc;
}

/* Gives the namespace of a process whose root is that of its namespace, and otherwise 0. All of
 * those in one namespace see the same mounts. */
static ino_t view_of(const char *process)
{
    char root[2];
    struct stat status;
    return readlink(file_path_of("%s/root", process).text, root, sizeof root) == 1 &&
                   !stat(file_path_of("%s/ns/mnt", process).text, &status)
               ? status.st_ino
               : 0;
}

int mounts_open(const struct devices *devices, struct filesystems *found, struct error *err)
{
    glob_t processes = {0};
    found->count = 0;
    glob("/proc/self", 0, NULL, &processes); /* First, so that messages have our paths. */
    glob("/proc/[0-9]*", GLOB_APPEND | GLOB_NOSORT, NULL, &processes);
    ino_t *views = calloc(processes.gl_pathc + 1, sizeof *views);
    int rc = views ? 0 : FAIL_MEMORY(err);
    size_t view_count = 0;
    for (size_t i = 0; !rc && i < processes.gl_pathc; i++) {
        ino_t view = view_of(processes.gl_pathv[i]);
        bool is_known = false, is_read = false;
        for (size_t j = 0; j < view_count; j++)
            is_known |= views[j] == view;
        if (!is_known)
            rc = search_process(processes.gl_pathv[i], devices, found, &is_read, err);
        if (is_read && view)
            views[view_count++] = view;
    }
    free(views);
    globfree(&processes);
    return rc;
}
