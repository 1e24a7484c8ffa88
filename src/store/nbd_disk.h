/* A disk on another NBD server, such as qemu-nbd in front of Ceph. */
#ifndef JBOD_STORE_NBD_DISK_H
#define JBOD_STORE_NBD_DISK_H

#include "block/block.h"

bool is_nbd_uri(const char *path);
int nbd_disk_open(const char *uri, bool read_only, struct block **disk, struct error *err);
/* The end of a connection may lose unflushed changes. So the disk stays down, failing with
 * ENOTCONN, until its owner has allowed for that and reconnects it. One thread at a time may do so.
 */
bool nbd_disk_is_down(struct block *disk);
int nbd_disk_reconnect(struct block *disk, struct error *err);

#endif
