/* A census's connections to the servers. */

#include "volume/census.h"

#include <stdlib.h>

static void lose(struct peer *peer, const struct error *why)
{
    pool_link_close(peer->link);
    peer->link = NULL;
    peer->is_locked = false;
    peer->failure = *why;
}

int peer_call(struct peer *peer, json_object *request, json_object **reply, struct error *err)
{
    if (!peer->link) {
        json_object_put(request);
        return FAIL(err, ENOTCONN, "%s", peer->failure.text);
    }
    int rc = pool_link_call(peer->link, request, reply, err);
    if (rc == ENOTCONN)
        lose(peer, err);
    return rc;
}

static int call_peer(struct port *port, const void *request, size_t size, void *reply,
                     size_t *reply_size, struct error *err)
{
    struct peer *peer = ((struct peer_port *)port)->peer;
    if (!peer->link)
        return FAIL(err, ENOTCONN, "%s", peer->failure.text);
    int rc = pool_link_call_layers(peer->link, request, size, reply, reply_size, false, err);
    if (rc == ENOTCONN)
        lose(peer, err);
    return rc;
}

struct peer_port port_of_peer(struct peer *peer, const struct volume *volume)
{
    return (struct peer_port){{call_peer, volume->id}, peer};
}

int peer_record(struct peer *peer, const struct volume *volume, struct error *err)
{
    json_object *request = pool_request("record", &volume->id);
    json_put_text(request, "name", volume->name);
    json_put_number(request, "revision", volume->revision);
    json_put(request, "outline", outline_format(&volume->outline));
    return peer_call(peer, request, NULL, err);
}

static uint64_t size_in(json_object *object, const char *key)
{
    return min_u64(json_number(object, key), INT64_MAX / 2);
}

/* Releases `hello`. */
static void take_hello(struct peer *peer, json_object *hello)
{
    enum { LONGEST_LEASE_MS = 24 * 3600 * 1000 };
    peer->id = json_id(hello, "server");
    peer->boot = json_id(hello, "boot");
    peer->is_witness = json_flag(hello, "witness");
    peer->lease_ms = (int64_t)min_u64(json_number(hello, "lease_ms"), LONGEST_LEASE_MS);
    peer->used = size_in(hello, "used");
    peer->free = size_in(hello, "free");
    peer->members = size_in(hello, "members");
    peer->promised = size_in(hello, "promised");
    peer->unwritten = size_in(hello, "unwritten");
    json_object_put(hello);
}

struct greeting_round {
    struct census *census;
    atomic_uint ended, answered;
    atomic_bool is_over;
};

static void greet_peer(struct greeting_round *round, struct peer *peer)
{
    const struct census *census = round->census;
    const atomic_bool *stopping = census->observer.stopping;
    struct target target = census->target;
    json_object *hello;
    target.address = peer->address;
    peer->failure.code = pool_link_open(&target, census->is_hasty ? &round->is_over : stopping,
                                        &peer->link, &hello, &peer->failure);
    if (peer->failure.code == ECANCELED && census->is_hasty)
        error_set(&peer->failure, ETIMEDOUT, "%s: it is slow to answer", peer->address.text);
    if (peer->failure.code)
        return;
    pool_link_set_cancel(peer->link, stopping);
    take_hello(peer, hello);
}

/* In a hasty census, the thread that completes a majority keeps the time for the rest. */
static void greet_if_new(void *context, size_t index)
{
    enum { STRAGGLER_MS = 300, POLL_MS = 2 };
    struct greeting_round *round = context;
    struct census *census = round->census;
    struct peer *peer = &census->peers[index];
    if (!peer->link && !peer->failure.code)
        greet_peer(round, peer);
    round->ended++;
    if (!census->is_hasty || !peer->link || ++round->answered != (census->peer_count + 1) / 2)
        return;
    for (int64_t until = now_ms() + STRAGGLER_MS;
         round->ended < census->peer_count && now_ms() < until;)
        sleep_ms(POLL_MS);
    census->has_passed_over |= round->ended < census->peer_count;
    round->is_over = true;
}

/* Two processes with one id come from a copied directory. Their members would pass for each other,
 * so neither is used. */
static void find_duplicate(struct census *census, struct peer *peer)
{
    struct peer *first = census_peer(census, &peer->id);
    struct error why;
    if (!peer->link || first == peer)
        return;
    if (id_equal(&first->boot, &peer->boot)) {
        error_set(&why, EEXIST, "%s is another address of %s", peer->address.text,
                  first->address.text);
        peer->same_as = first;
        first->is_listed |= peer->is_listed;
        peer->is_listed = false;
    } else {
        error_set(&why, EINVAL,
                  "%s and %s have the same id, so one serves a copy of the other's directory; stop "
                  "that one",
                  first->address.text, peer->address.text);
        lose(first, &why);
    }
    lose(peer, &why);
}

void census_greet_new(struct census *census)
{
    workers_run(census->workers, census->peer_count, greet_if_new,
                &(struct greeting_round){.census = census});
    EACH_PEER (peer, census)
        find_duplicate(census, peer);
}

static struct peer *peer_at(struct census *census, const struct address *address)
{
    EACH_PEER (peer, census)
        if (strcmp(peer->address.text, address->text) == 0)
            return peer;
    return NULL;
}

void census_note_address(struct census *census, const struct address *address)
{
    if (!peer_at(census, address) && census->peer_count < MAX_PEERS)
        census->peers[census->peer_count++].address = *address;
}

struct peer *census_meet(struct census *census, const struct address *address)
{
    census_note_address(census, address);
    census_greet_new(census);
    struct peer *peer = peer_at(census, address);
    return peer && peer->same_as ? peer->same_as : peer;
}

struct peer *census_peer(struct census *census, const struct id *server)
{
    EACH_PEER (peer, census)
        if (peer->link && id_equal(&peer->id, server))
            return peer;
    return NULL;
}

static void ask_for_room(void *context, size_t index)
{
    struct peer *peer = &((struct census *)context)->peers[index];
    json_object *hello;
    struct error ignored; /* The peer remembers if it was lost. */
    if (!peer_call(peer, pool_request("hello", NULL), &hello, &ignored))
        take_hello(peer, hello);
}

void census_update_room(struct census *census)
{
    workers_run(census->workers, census->peer_count, ask_for_room, census);
}

int census_check_stopping(const struct census *census, struct error *err)
{
    if (census->observer.stopping && *census->observer.stopping)
        return FAIL(err, ECANCELED, "interrupted; run the command again to go on");
    return 0;
}

static int check_some_answer(struct census *census, struct error *err)
{
    const struct error *first = &census->peers[0].failure;
    EACH_PEER (peer, census)
        if (peer->link)
            return 0;
    if (census->peer_count == 1)
        return FAIL(err, first->code, "%s", first->text);
    return FAIL(err, first->code, "none of the pool's %zu servers answers (%s)", census->peer_count,
                first->text);
}

static int open_census(const struct target *target, const struct address_list *servers,
                       const struct observer *observer, bool is_hasty, struct census **out,
                       struct error *err)
{
    assert(servers->count >= 1 && servers->count <= MAX_POOL_SERVERS);
    struct census *census = calloc(1, sizeof *census);
    if (!census)
        return FAIL_MEMORY(err);
    census->is_hasty = is_hasty;
    census->target = *target;
    census->target.volume = (struct id){0};
    if (observer)
        census->observer = *observer;
    census->workers = workers_new(); /* Without it, the servers are asked in turn. */
    for (size_t i = 0; i < servers->count; i++)
        census_note_address(census, &servers->items[i]);
    EACH_PEER (peer, census)
        peer->is_listed = true;
    census_greet_new(census);
    int rc = check_some_answer(census, err);
    if (rc)
        census_close(census);
    else
        *out = census;
    return rc;
}

int census_open(const struct target *target, const struct address_list *servers,
                const struct observer *observer, struct census **census, struct error *err)
{
    return open_census(target, servers, observer, false, census, err);
}

int census_open_hastily(const struct target *target, const struct address_list *servers,
                        struct census **census, struct error *err)
{
    return open_census(target, servers, NULL, true, census, err);
}

void census_close(struct census *census)
{
    if (!census)
        return;
    EACH_PEER (peer, census)
        pool_link_close(peer->link);
    for (size_t i = 0; i < census->count; i++)
        free(census->volumes[i]);
    workers_free(census->workers);
    free(census->volumes);
    free(census);
}

int64_t census_patience_ms(struct census *census)
{
    int64_t lease_ms = 0;
    EACH_PEER (peer, census)
        lease_ms = peer->lease_ms > lease_ms ? peer->lease_ms : lease_ms;
    return 2 * lease_ms + census->target.timeout_ms;
}
