#include "store/ext4.h"

#include "util/file.h"
#include "util/numbers.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

bool ext4_lacks_journal(dev_t device)
{
    static const char KEY[] = "DEVNAME=";
    char path[128], *facts, *task = NULL;
    size_t size;
    struct error ignored;
    snprintf(path, sizeof path, "/sys/dev/block/%u:%u/uevent", major(device), minor(device));
    if (file_load(path, KIB, &facts, &size, &ignored))
        return false;
    const char *name = strstr(facts, KEY);
    if (name) {
        name += strlen(KEY);
        snprintf(path, sizeof path, "/sys/fs/ext4/%.*s/journal_task", (int)strcspn(name, "\n"),
                 name);
    }
    bool lacks = name && !file_load(path, KIB, &task, &size, &ignored) && strstr(task, "none");
    free(task);
    free(facts);
    return lacks;
}
