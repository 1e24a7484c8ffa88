/* Opens a volume as a stack, which from there on is an ordinary mirror. */
#ifndef JBOD_VOLUME_OPEN_H
#define JBOD_VOLUME_OPEN_H

#include "export/stack.h"
#include "volume/census.h"

/* Both fill in the servers and the volume's id in `options`, which must outlive the stack. A key
 * that may only read gives a stack that only reads. EBUSY means that the volume has a holder. */
int volume_open(struct census *census, struct volume *volume, struct stack_options *options,
                struct stack **stack, struct error *err);
/* A new nbdkit that resumes goes by its handover file, since the name may be another's by now. */
int volume_open_by_name(const struct address_list *pool, const char *name,
                        struct stack_options *options, struct stack **stack, struct error *err);

#endif
