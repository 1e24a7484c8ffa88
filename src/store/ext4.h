/* ext4 sets aside up to 8 MiB around each scattered write. Once those cover the free space, syncs
 * that run together can fail with ENOSPC, and only a filesystem with a journal tries again. */
#ifndef JBOD_STORE_EXT4_H
#define JBOD_STORE_EXT4_H

#include <stdbool.h>
#include <sys/types.h>

/* Whether that device holds a mounted ext4 without a journal. */
bool ext4_lacks_journal(dev_t device);

#endif
