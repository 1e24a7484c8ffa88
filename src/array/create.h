/* Labels JBODs as a new array. */
#ifndef JBOD_ARRAY_CREATE_H
#define JBOD_ARRAY_CREATE_H

#include "array/array.h"

struct create_options {
    struct target target; /* For every member; the address is ignored. */
    const struct address_list *members;
    enum array_level level;
    uint64_t chunk;                                  /* 0 chooses one. */
    bool force;                                      /* Erase members that hold data or a label. */
    void (*progress)(uint64_t done, uint64_t total); /* Of erasing. */
};

/* Checks every member before it changes any. */
int array_create(const struct create_options *options, struct array_shape *shape, uint64_t *size,
                 struct error *err);

#endif
