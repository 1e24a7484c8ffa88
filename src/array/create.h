/* Labels JBODs as a new array. */
#ifndef JBOD_ARRAY_CREATE_H
#define JBOD_ARRAY_CREATE_H

#include "array/array.h"

struct create_options {
    struct target target; /* For every member; the address is ignored. */
    const struct address_list *members;
    enum array_level level;
    uint64_t chunk;                                  /* 0 chooses one. */
    uint64_t size;                                   /* 0 is the most that the members allow. */
    bool force;                                      /* Erase members that hold data or a label. */
    void (*progress)(uint64_t done, uint64_t total); /* Of erasing. */
};

/* What can be judged without a server. */
int array_check_options(const struct create_options *options, struct error *err);
/* Checks every member before it changes any. */
int array_create(const struct create_options *options, struct array_shape *shape, uint64_t *size,
                 struct error *err);
/* Removes a member's label, with any header that its server keeps for that, and leaves its data. */
int array_wipe(const struct target *target, struct error *err);

/* For a member that is made in service. Fills in a first label with an empty roster. */
void create_label(const struct array_shape *shape, uint32_t part, uint64_t data_size,
                  uint64_t writer, struct label *label);
struct roster_entry *create_roster_entry(struct label *label, const char *address);
/* Zeroes the whole JBOD. `progress` is optional, and is told how much more is done. */
int create_blank(struct block *disk, void (*progress)(void *context, uint64_t length),
                 void *context, struct error *err);
/* Fails with ENOSPC unless the JBOD has room for a member's data. With `needs_header` there is
 * none for the label, which its server can keep instead. */
int create_check_room(struct block *disk, const char *address, uint64_t data_offset,
                      uint64_t data_size, bool *needs_header, struct error *err);
int create_header(struct block *disk, const struct label *label, struct error *err);
/* Raises each of `sizes`, in whole units and in proportion to its room below its limit, until they
 * sum to `total` or as near below as they can. */
void share_out(uint64_t *sizes, const uint64_t *limits, size_t count, uint64_t unit,
               uint64_t total);

#endif
