/* Reads and writes the start of a member: marker, labels and bitmap. Writes are durable. */
#ifndef JBOD_LABEL_HEADER_H
#define JBOD_LABEL_HEADER_H

#include "block/block.h"
#include "label/promise.h"
#include "label/regions.h"

enum content {
    CONTENT_BLANK,
    CONTENT_DATA, /* Unlabelled, and not known to be blank. */
    CONTENT_LABEL,
    CONTENT_UNREADABLE_LABEL,
    CONTENT_DAMAGED, /* The disk cannot supply its header. */
};

struct survey {
    enum content content;
    struct label label;
    unsigned free_slot;     /* The one that does not hold `label`. */
    struct promise promise; /* If the label is a volume's. */
    bool marker_is_damaged, slot_is_damaged;
    struct error why; /* The label is unreadable. */
};

/* Compares checksums, so a vendor server neither seeks nor reads. */
int header_has_marker(struct block *disk, bool *has_marker, struct error *err);
/* Like a survey, but takes any JBOD without a label to hold data. */
int header_read(struct block *disk, struct survey *survey, struct error *err);
int header_survey(struct block *disk, struct survey *survey, struct error *err);
/* A witness gets its manifest before its first label, so that alone leaves it blank. */
int header_survey_witness(struct block *disk, struct survey *survey, struct error *err);
/* Fails with EEXIST and a description unless the survey found a blank JBOD. */
int survey_expect_blank(const struct survey *survey, const char *address, struct error *err);

/* Clears any old header and writes the marker. */
int header_format(struct block *disk, struct error *err);
int header_write_marker(struct block *disk, struct error *err);
int header_erase(struct block *disk, struct error *err);

/* These fill `page` and return the request that writes it. */
struct block_request header_label_request(struct block *disk, const struct label *label,
                                          unsigned slot, uint8_t page[HEADER_PAGE]);
struct block_request header_bitmap_request(struct block *disk, const struct regions *set,
                                           uint32_t region_count, uint8_t page[HEADER_PAGE]);
int header_write_label(struct block *disk, const struct label *label, unsigned slot,
                       struct error *err);

#endif
