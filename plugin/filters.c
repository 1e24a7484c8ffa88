#include "filters.h"

#include "util/numbers.h"

#include <link.h>
#include <stdio.h>
#include <string.h>

static int check_library(struct dl_phdr_info *library, size_t size, void *err)
{
    /* Each keeps one store of blocks or extents, whatever the export's name. */
    static const char *const MIXING[] = {"cache", "cacheextents", "cow"};
    (void)size;
    for (size_t i = 0; i < COUNT_OF(MIXING); i++) {
        char file[64];
        snprintf(file, sizeof file, "nbdkit-%s-filter.so", MIXING[i]);
        if (strstr(library->dlpi_name, file))
            return FAIL(err, EINVAL,
                        "snapshot-dir= does not go with --filter=%s, which would mix a snapshot's "
                        "data with the live device's",
                        MIXING[i]);
    }
    return 0;
}

int filters_check_keep_exports_apart(struct error *err)
{
    return dl_iterate_phdr(check_library, err);
}
