/* An image in a regular file or on a block device, as a block. It is written once, roughly in
 * order, so what is written leaves the page cache soon after. */
#ifndef JBOD_BACKUP_FILE_IMAGE_H
#define JBOD_BACKUP_FILE_IMAGE_H

#include "block/block.h"

/* Takes the descriptor over, also if it fails. `name` must outlive the image. */
int file_image_open(int fd, const char *name, struct block **image, struct error *err);
/* For a regular file. The next flush makes it durable. */
int file_image_resize(struct block *image, uint64_t size, struct error *err);

#endif
