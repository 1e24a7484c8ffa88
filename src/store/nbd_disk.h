/* A disk on another NBD server, such as qemu-nbd in front of Ceph. */
#ifndef JBOD_STORE_NBD_DISK_H
#define JBOD_STORE_NBD_DISK_H

#include "block/block.h"

bool is_nbd_uri(const char *path);
int nbd_disk_open(const char *uri, bool read_only, struct block **disk, struct error *err);

#endif
