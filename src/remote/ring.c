#include "remote/ring.h"

#include "util/numbers.h"

#include <stdalign.h>
#include <stdbool.h>
#include <stdlib.h>

struct piece {
    size_t size; /* With this header; 0 if it came from malloc. */
    bool is_taken;
    alignas(max_align_t) uint8_t bytes[];
};

static struct piece *piece_at(const struct ring *ring, size_t offset)
{
    return (void *)(ring->memory + offset);
}

static void resize(struct ring *ring, size_t size)
{
    ring_free(ring);
    *ring = (struct ring){.memory = malloc(size), .size = size};
}

static bool make_way(struct ring *ring, size_t size)
{
    if (!ring->wrap && size > ring->size - ring->next && size <= ring->oldest) {
        ring->wrap = ring->next;
        ring->next = 0;
    }
    return ring->memory && size <= (ring->wrap ? ring->oldest : ring->size) - ring->next;
}

void *ring_take(struct ring *ring, size_t size, size_t capacity)
{
    size = sizeof(struct piece) + divide_up(size, alignof(struct piece)) * alignof(struct piece);
    if (!ring->count && ring->size != capacity)
        resize(ring, capacity);
    bool fits = make_way(ring, size);
    struct piece *piece = fits ? piece_at(ring, ring->next) : malloc(size);
    if (!piece)
        return NULL;
    *piece = (struct piece){.size = fits ? size : 0, .is_taken = true};
    ring->next += piece->size;
    ring->count += fits;
    return piece->bytes;
}

void ring_give_back(struct ring *ring, void *bytes)
{
    struct piece *piece = (void *)((uint8_t *)bytes - offsetof(struct piece, bytes));
    if (!piece->size) {
        free(piece);
        return;
    }
    piece->is_taken = false;
    for (; ring->count && !piece_at(ring, ring->oldest)->is_taken; ring->count--) {
        ring->oldest += piece_at(ring, ring->oldest)->size;
        if (ring->oldest == ring->wrap)
            ring->oldest = ring->wrap = 0;
    }
    if (!ring->count)
        ring->oldest = ring->next = 0;
}

void ring_free(struct ring *ring)
{
    free(ring->memory);
    *ring = (struct ring){0};
}
