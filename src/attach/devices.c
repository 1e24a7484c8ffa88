#include "attach/devices.h"

#include "attach/record.h"
#include "util/file.h"
#include "util/json.h"
#include "util/numbers.h"

#include <dirent.h>
#include <glob.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

bool devices_include(const struct devices *devices, dev_t number)
{
    for (size_t i = 0; i < devices->count; i++)
        if (devices->numbers[i] == number)
            return true;
    return false;
}

/* Gives the first line of a file, or an empty one. */
static struct file_path line_in(const char *path)
{
    char *text;
    size_t size;
    struct error ignored;
    if (file_load(path, PATH_MAX + 1, &text, &size, &ignored))
        return (struct file_path){""};
    struct file_path line = file_path_of("%.*s", (int)strcspn(text, "\n"), text);
    free(text);
    return line;
}

/* Adds the device that has this attribute in /sys, unless it has just gone. */
static int add_owner(struct devices *devices, const char *attribute, struct error *err)
{
    int length = (int)(strrchr(attribute, '/') - attribute);
    struct file_path line = line_in(file_path_of("%.*s/dev", length, attribute).text);
    char *colon;
    unsigned long high = strtoul(line.text, &colon, 10);
    if (*colon != ':')
        return 0;
    dev_t number = makedev((unsigned)high, (unsigned)strtoul(colon + 1, NULL, 10));
    if (devices_include(devices, number))
        return 0;
    if (devices->count == MAX_DEVICES)
        return FAIL(err, E2BIG, "over %d devices are stacked on it", MAX_DEVICES);
    devices->numbers[devices->count++] = number;
    return 0;
}

int devices_add_attached(struct devices *devices, const char *folder, struct error *err)
{
    char *text;
    size_t size;
    int rc = file_load(file_path_of("%s/" RECORD_FILE, folder).text, MIB, &text, &size, err);
    if (rc)
        return rc == ENOENT ? 0 : rc;
    json_object *record = NULL;
    rc = json_parse_object(text, size, &record, err);
    if (!rc && json_field(record, "index", json_type_int)) {
        struct file_path backend =
            file_path_of("/sys/block/nbd%u/backend", (unsigned)json_number(record, "index"));
        if (strcmp(line_in(backend.text).text, json_text(record, "backend")) == 0)
            rc = add_owner(devices, backend.text, err);
    }
    json_object_put(record);
    free(text);
    return rc;
}

/* A socket remembers who connected it, even after that process has ended. */
static bool has_client(pid_t pid)
{
    bool is_found = false;
    DIR *folder = opendir("/proc/self/fd");
    for (struct dirent *entry; folder && !is_found && (entry = readdir(folder));) {
        struct ucred peer;
        socklen_t size = sizeof peer;
        is_found = *entry->d_name != '.' &&
                   !getsockopt((int)strtol(entry->d_name, NULL, 10), SOL_SOCKET, SO_PEERCRED, &peer,
                               &size) &&
                   peer.pid == pid;
    }
    if (folder)
        closedir(folder);
    return is_found;
}

/* /sys gives the numbers of the first namespace. In another they would name other processes. */
static bool is_in_first_pid_namespace(void)
{
    static const ino_t FIRST = 0xEFFFFFFC; /* Linux's PROC_PID_INIT_INO. */
    struct stat status;
    return !stat("/proc/self/ns/pid", &status) && status.st_ino == FIRST;
}

int devices_add_served(struct devices *devices, struct error *err)
{
    glob_t found = {0};
    int rc = 0;
    if (is_in_first_pid_namespace())
        glob("/sys/block/nbd*/pid", 0, NULL, &found);
    for (size_t i = 0; !rc && i < found.gl_pathc; i++) {
        pid_t pid = (pid_t)strtol(line_in(found.gl_pathv[i]).text, NULL, 10);
        if (pid > 0 && has_client(pid))
            rc = add_owner(devices, found.gl_pathv[i], err);
    }
    globfree(&found);
    return rc;
}

static int add_matches(struct devices *devices, dev_t below, const char *pattern, struct error *err)
{
    glob_t found = {0};
    int rc = 0;
    glob(file_path_of("/sys/dev/block/%u:%u/%s", major(below), minor(below), pattern).text, 0, NULL,
         &found);
    for (size_t i = 0; !rc && i < found.gl_pathc; i++)
        rc = add_owner(devices, found.gl_pathv[i], err);
    globfree(&found);
    return rc;
}

/* A loop device is not among the holders of the device beneath it. */
static int add_loops(struct devices *devices, dev_t below, struct error *err)
{
    glob_t found = {0};
    int rc = 0;
    glob("/sys/block/loop*/loop", 0, NULL, &found);
    for (size_t i = 0; !rc && i < found.gl_pathc; i++) {
        struct file_path file = line_in(file_path_of("%s/backing_file", found.gl_pathv[i]).text);
        struct stat status;
        if (strncmp(file.text, "/dev/", strlen("/dev/")) == 0 && !stat(file.text, &status) &&
            S_ISBLK(status.st_mode) && status.st_rdev == below)
            rc = add_owner(devices, found.gl_pathv[i], err);
    }
    globfree(&found);
    return rc;
}

int devices_add_stacked(struct devices *devices, struct error *err)
{
    for (size_t i = 0; i < devices->count; i++) {
        dev_t below = devices->numbers[i];
        if (add_matches(devices, below, "*/partition", err) ||
            add_matches(devices, below, "holders/*/dev", err) || add_loops(devices, below, err))
            return err->code;
    }
    return 0;
}
