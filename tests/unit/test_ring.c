/* The memory for retained writes. */
#include "remote/ring.h"
#include "support.h"

SUITE(ring);

enum { ROOM = 64 * KIB, PIECES = 24, LONGEST = 6 * KIB };

Test(ring, pieces_never_overlap_in_whatever_order_they_return)
{
    struct ring ring = {0};
    uint8_t *pieces[PIECES] = {0}, expected[LONGEST];
    size_t sizes[PIECES] = {0};
    for (unsigned step = 0; step < 20000; step++) {
        size_t i = random_below(4) ? step % PIECES : random_below(PIECES);
        if (pieces[i]) {
            SAME_BYTES(pieces[i], memset(expected, (int)i, sizes[i]), sizes[i]);
            ring_give_back(&ring, pieces[i]);
            pieces[i] = NULL;
        }
        if (random_below(3)) {
            sizes[i] = 1 + random_below(LONGEST);
            CHECK((pieces[i] = ring_take(&ring, sizes[i], ROOM)));
            memset(pieces[i], (int)i, sizes[i]);
        }
    }
    for (size_t i = 0; i < PIECES; i++)
        if (pieces[i])
            ring_give_back(&ring, pieces[i]);
    CHECK(ring.count == 0);
    ring_free(&ring);
}
