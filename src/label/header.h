/* Reads and writes the start of a member: marker, labels and bitmap. Writes are durable. */
#ifndef JBOD_LABEL_HEADER_H
#define JBOD_LABEL_HEADER_H

#include "block/block.h"
#include "label/label.h"

enum content {
    CONTENT_BLANK,
    CONTENT_DATA, /* Unlabelled, and not known to be blank. */
    CONTENT_LABEL,
    CONTENT_UNREADABLE_LABEL,
};

struct survey {
    enum content content;
    struct label label;
    unsigned free_slot; /* The one that does not hold `label`. */
    struct error why;   /* The label is unreadable. */
};

/* Compares checksums, so a vendor server neither seeks nor reads. */
int header_has_marker(struct block *disk, bool *has_marker, struct error *err);
int header_survey(struct block *disk, struct survey *survey, struct error *err);
/* Fails with EEXIST and a description unless the survey found a blank JBOD. */
int survey_expect_blank(const struct survey *survey, const char *address, struct error *err);

/* Clears any old header and writes the marker. */
int header_format(struct block *disk, struct error *err);
int header_write(struct block *disk, uint64_t offset, const void *bytes, size_t size,
                 struct error *err);
int header_write_label(struct block *disk, const struct label *label, unsigned slot,
                       struct error *err);

#endif
