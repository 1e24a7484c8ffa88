/* Memory with an owner, so that killing a process, or ending a schedule, frees all of it. */
#ifndef SIM_OS_HEAP_H
#define SIM_OS_HEAP_H

#include "util/list.h"

enum { ANY_ALIGNMENT = _Alignof(max_align_t) };

/* Not cleared. */
void *heap_alloc(struct list *owner, size_t size, size_t alignment);
size_t heap_size(const void *bytes);
void heap_free(void *bytes);
void heap_free_all(struct list *owner);
/* The size of one block that is still allocated. */
size_t heap_sample(const struct list *owner);

/* The simulator's own, until heap_free or world_free_all. The first clears it. */
void *world_alloc(size_t size);
void *world_alloc_dirty(size_t size);
void world_free_all(void);

#endif
