#include "audit.h"

#include "commands.h"
#include "jbod.h"
#include "load.h"
#include "operator.h"
#include "os/dice.h"
#include "os/trace.h"

#include <inttypes.h>

enum { READ_SIZE = 64 * KIB };

static int read_and_flush(struct order *order)
{
    uint64_t size = order->nbdkit->stack->device.top->size;
    for (uint64_t offset = 0; offset < size; offset += READ_SIZE)
        if (load_read(order->nbdkit, offset, min_u64(READ_SIZE, size - offset), &order->err))
            return order->err.code;
    return load_flush(order->nbdkit, &order->err);
}

static void check_contents(struct nbdkit *nbdkit)
{
    struct order *order = nbdkit_order((struct order){.run = read_and_flush, .nbdkit = nbdkit});
    if (nbdkit_await_order(order))
        violation("no recovery: with all well, a request fails: %s", order->err.text);
}

static void read_page(const struct jbod *jbod, uint64_t offset, uint8_t bytes[PAGE])
{
    const struct inode *image = jbod_image(jbod, &offset);
    inode_read(image, offset, PAGE, bytes);
}

static void compare_images(const struct jbod *a, const struct jbod *b, uint64_t size)
{
    for (uint64_t offset = 0; offset < size; offset += PAGE) {
        uint8_t first[PAGE], second[PAGE];
        read_page(a, last_status.shape.data_offset + offset, first);
        read_page(b, last_status.shape.data_offset + offset, second);
        if (memcmp(first, second, PAGE) != 0)
            violation("the copies differ: %s and %s, at %" PRIu64 " of their data", a->address.text,
                      b->address.text, offset);
    }
}

static void compare_copies(uint64_t size)
{
    const struct member_report *rows = last_status.members;
    for (size_t i = 1; i < last_status.count; i++)
        if (rows[i].mirror >= 0 && rows[i].mirror == rows[i - 1].mirror)
            compare_images(jbod_named_in(rows[i - 1].address), jbod_named_in(rows[i].address),
                           size / last_status.shape.mirrors);
}

void audit(void)
{
    struct nbdkit *nbdkit = cluster.newest;
    TRACE("the audit begins");
    check_contents(nbdkit);
    bool is_orderly = one_in(2);
    uint64_t size = nbdkit->stack->device.top->size;
    if (is_orderly) {
        nbdkit_terminate(nbdkit);
        nbdkit_await_end(nbdkit);
    } else {
        nbdkit_kill(nbdkit);
    }
    EACH_JBOD (jbod)
        jbod_cut_power(jbod);
    if (is_orderly)
        compare_copies(size);
    EACH_JBOD (jbod)
        jbod_start(jbod);
    EACH_JBOD (jbod)
        jbod_await_start(jbod);
    nbdkit = nbdkit_start(0, false);
    nbdkit_await_start(nbdkit);
    if (!nbdkit->serving)
        violation("no recovery: a clean array does not start again: %s", cluster.refusal.text);
    check_contents(nbdkit);
}
