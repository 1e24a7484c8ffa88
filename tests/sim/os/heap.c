#include "heap.h"

#include "trace.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define IN_USE UINT64_C(0x5afe5afe5afe5afe)

struct chunk {
    struct list node;
    void *start;
    size_t size;
    uint64_t mark;
    max_align_t bytes[];
};

static struct list world = {&world, &world};

/* A second mark follows the bytes, to show a write past their end. */
void *heap_alloc(struct list *owner, size_t size, size_t alignment)
{
    size_t slack = alignment > ANY_ALIGNMENT ? alignment : 0;
    char *start = malloc(sizeof(struct chunk) + slack + size + sizeof(uint64_t));
    if (!start)
        violation("cannot allocate %zu bytes", size);
    struct chunk *chunk = (void *)(start + (-(uintptr_t)(start + sizeof *chunk) & (alignment - 1)));
    *chunk = (struct chunk){.start = start, .size = size, .mark = IN_USE};
    memcpy((char *)chunk->bytes + size, &chunk->mark, sizeof chunk->mark);
    list_append(owner, &chunk->node);
    return chunk->bytes;
}

size_t heap_size(const void *bytes)
{
    const struct chunk *chunk = CONTAINER_OF(bytes, struct chunk, bytes);
    if (chunk->mark != IN_USE)
        violation("memory is freed twice, or was never allocated");
    if (memcmp((const char *)bytes + chunk->size, &chunk->mark, sizeof chunk->mark) != 0)
        violation("a write passed the end of %zu allocated bytes", chunk->size);
    return chunk->size;
}

void heap_free(void *bytes)
{
    struct chunk *chunk = CONTAINER_OF(bytes, struct chunk, bytes);
    explicit_bzero(&chunk->mark, sizeof chunk->mark);
    list_remove(&chunk->node);
    free(chunk->start);
}

void heap_free_all(struct list *owner)
{
    for (struct list *node = owner->next, *next; node != owner; node = next) {
        next = node->next;
        free(CONTAINER_OF(node, struct chunk, node)->start);
    }
    list_init(owner);
}

size_t heap_sample(const struct list *owner)
{
    return CONTAINER_OF(owner->next, struct chunk, node)->size;
}

void *world_alloc_dirty(size_t size)
{
    return heap_alloc(&world, size, ANY_ALIGNMENT);
}

void *world_alloc(size_t size)
{
    return memset(world_alloc_dirty(size), 0, size);
}

void world_free_all(void)
{
    heap_free_all(&world);
}
