#include "array/address_list.h"

#include "transport/tcp.h"

int address_list_add(struct address_list *list, const char *text, struct error *err)
{
    if (list->count == MAX_MEMBERS)
        return FAIL(err, EINVAL, "an array has at most %d members", MAX_MEMBERS);
    int rc = address_parse(text, &list->items[list->count], err);
    list->count += !rc;
    return rc;
}

static const struct address *nth_address(const struct address_list *first,
                                         const struct address_list *second, size_t n)
{
    return n < first->count ? &first->items[n] : &second->items[n - first->count];
}

int address_list_check(const struct address_list *first, const struct address_list *second,
                       struct error *err)
{
    size_t count = first->count + (second ? second->count : 0);
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < i; j++) {
            const struct address *a = nth_address(first, second, i),
                                 *b = nth_address(first, second, j);
            if (tcp_same_endpoint(a, b))
                return FAIL(err, EINVAL, "%s is a duplicate of %s; list each JBOD once", a->text,
                            b->text);
        }
    }
    return 0;
}
