/* Reads a walk's data from the servers, and writes it to a destination. */
#ifndef JBOD_BACKUP_POUR_H
#define JBOD_BACKUP_POUR_H

#include "backup/destination.h"
#include "backup/subject.h"

/* An image that `is_blank` is given no zeros. `*poured` counts the bytes of data. */
int pour(const struct subject *subject, const struct walk_plan *plan,
         struct destination *destination, bool is_blank, uint64_t *poured, struct error *err);

#endif
