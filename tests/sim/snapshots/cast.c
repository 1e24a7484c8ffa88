#include "cast.h"

#include "../load.h"
#include "../os/dice.h"
#include "../os/trace.h"
#include "commands.h"
#include "layers.h"
#include "readers.h"

struct sim_volume *any_volume(void)
{
    struct sim_volume *chosen = NULL;
    uint32_t seen = 0;
    EACH_VOLUME (volume)
        if (is_certain(&volume->existence) && one_in(++seen))
            chosen = volume;
    return chosen;
}

struct sim_volume *any_settled_volume(void)
{
    struct sim_volume *volume = any_volume();
    return volume && is_settled(volume) && volume->count < MAX_TAKES - 8 ? volume : NULL;
}

struct sim_snapshot *any_snapshot_of(struct sim_volume *volume)
{
    struct sim_snapshot *chosen = NULL;
    uint32_t seen = 0;
    if (volume)
        EACH_SNAPSHOT_OF (snapshot, volume)
            if (*snapshot->name && one_in(++seen))
                chosen = snapshot;
    return chosen;
}

struct sim_snapshot *any_known_snapshot_of(struct sim_volume *volume)
{
    struct sim_snapshot *snapshot = any_snapshot_of(volume);
    if (!snapshot || !is_certain(&snapshot->existence))
        return NULL;
    if (!snapshot->picture->is_seen)
        expect_success(start_reading((struct reading){.snapshot = snapshot}));
    return snapshot->picture->is_seen ? snapshot : NULL;
}

const char *any_free_name(void)
{
    static const char *const NAMES[] = {"db", "vm1", "vm2", "vm3"};
    for (size_t i = 0; i < COUNT_OF(NAMES) && history.count < MAX_FAMILY - 4; i++)
        if (!history_find(0, NAMES[i]) && !history_find(1, NAMES[i]))
            return NAMES[i];
    return NULL;
}

struct sim_server *any_server_of(unsigned pool)
{
    struct sim_server *server = any_server();
    return server->pool == pool ? server : any_server_of(pool);
}

struct sim_server *any_server_with_copy(const struct sim_volume *volume)
{
    struct sim_server *chosen = NULL;
    uint32_t seen = 0;
    EACH_SERVER (server)
        if (layers_has_copy(server, volume) && one_in(++seen))
            chosen = server;
    return chosen;
}

struct sim_volume *volume_of(const struct nbdkit *holder)
{
    EACH_VOLUME (volume)
        if (holder->serving && holder->view->base == volume->era->base)
            return volume;
    return NULL;
}

struct nbdkit *holder_of(const struct sim_volume *volume)
{
    EACH_HOLDER (holder)
        if (is_serving(holder) && !holder->deposed && volume_of(holder) == volume)
            return holder;
    return NULL;
}

struct nbdkit *attach(struct sim_volume *volume)
{
    struct nbdkit *holder = holder_of(volume);
    if (holder)
        return holder;
    rest(100 * MS); /* The servers may not have seen the last holder leave yet. */
    while (!(holder = holder_start_in(volume->pool, volume->name, false)))
        holder_stop(cluster.nbdkits[below(NBDKIT_HOSTS)]);
    nbdkit_await_start(holder);
    return holder->serving ? holder : NULL;
}

void await_clean(struct nbdkit *holder)
{
    for (int64_t end = now + 30 * SECOND; !holder_is_clean(holder); rest(SECOND / 2))
        if (now > end)
            violation("no progress: a copy does not catch up");
}

void detach(const struct sim_volume *volume, bool may_kill)
{
    for (struct nbdkit *holder; (holder = holder_of(volume));)
        (may_kill && one_in(3) ? holder_kill : holder_stop)(holder);
}

void work_a_while(void)
{
    load_burst(12);
    rest(any_scale(5 * MS, 200 * MS));
}

static int change(struct order *order)
{
    return load_change(order->nbdkit, order->request, &order->err);
}

struct order *start_change(struct nbdkit *holder, struct block_request request)
{
    return nbdkit_order((struct order){.run = change, .nbdkit = holder, .request = request});
}
