/* An image behind an NBD server, as a block. Its threads share one connection, since qemu-nbd
 * takes no more by default. Requests are of whole volume blocks, or end where the image does. */
#ifndef JBOD_BACKUP_NBD_IMAGE_H
#define JBOD_BACKUP_NBD_IMAGE_H

#include "block/block.h"
#include "volume/census.h"

/* `uri` must outlive the image. The census only says whether the user has interrupted. */
int nbd_image_open(const struct census *census, const char *uri, bool is_target,
                   struct block **image, struct error *err);

#endif
