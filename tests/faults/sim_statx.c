/* statx for the simulator, which needs only the links and size of an open file. */
#include "util/libc.h"

#include <assert.h>

int sim_fstat(int fd, struct stat *status);
int sim_statx(int fd, const char *path, int flags, unsigned mask, struct statx *status);

int sim_statx(int fd, const char *path, int flags, unsigned mask, struct statx *status)
{
    assert(!*path && flags == AT_EMPTY_PATH && mask == (STATX_NLINK | STATX_SIZE));
    struct stat plain;
    if (sim_fstat(fd, &plain))
        return -1;
    *status = (struct statx){.stx_mask = mask,
                             .stx_nlink = (uint32_t)plain.st_nlink,
                             .stx_size = (uint64_t)plain.st_size};
    return 0;
}
