/* Reads all of an image, to see what it holds. */
#ifndef JBOD_BACKUP_VERIFY_H
#define JBOD_BACKUP_VERIFY_H

#include "backup/subject.h"

#define NO_DIFFERENCE UINT64_MAX

/* Both look at as much of the image as the subject would cover, and give the offset of a block that
 * differs, or NO_DIFFERENCE. The first compares by the servers' sums, so no data leaves them. */
int image_compare(const struct subject *subject, struct block *image, uint64_t limit,
                  uint64_t *difference, struct error *err);
int image_compare_with_zeros(const struct subject *subject, struct block *image, uint64_t limit,
                             uint64_t *difference, struct error *err);

#endif
