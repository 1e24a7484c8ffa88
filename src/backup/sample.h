/* Tells from a few blocks whether an image is plainly not one of the subject's older snapshot. */
#ifndef JBOD_BACKUP_SAMPLE_H
#define JBOD_BACKUP_SAMPLE_H

#include "backup/subject.h"

/* Fails with EINVAL if so. An image that is partly or wholly up to date passes. */
int sample_image(const struct subject *subject, struct block *image, struct error *err);

#endif
