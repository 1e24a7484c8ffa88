/* The JBODs that an operator names. */
#ifndef JBOD_ARRAY_ADDRESS_LIST_H
#define JBOD_ARRAY_ADDRESS_LIST_H

#include "label/label.h"
#include "transport/address.h"

struct address_list {
    size_t count;
    struct address items[MAX_MEMBERS];
};

int address_list_add(struct address_list *list, const char *text, struct error *err);
/* Fails if two of the addresses in the lists, the second optional, are the same endpoint. */
int address_list_check(const struct address_list *first, const struct address_list *second,
                       struct error *err);

#endif
