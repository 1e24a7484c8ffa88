#include "volume/reader_port.h"

#include "util/bytes.h"

#include <stdio.h>
#include <unistd.h>

enum { PING_MS = 300, RETRY_MS = 300 }; /* No server has a lease under a second. */

struct error reader_port_trouble(struct reader_port *port)
{
    pthread_mutex_lock(&port->lock);
    struct error trouble = port->trouble;
    pthread_mutex_unlock(&port->lock);
    return trouble;
}

/* With NULL, it is up again. */
static void set_trouble(struct reader_port *port, const struct error *why)
{
    pthread_mutex_lock(&port->lock);
    if (!why || !port->is_down || why->code != ENOTCONN)
        port->trouble = why ? *why : (struct error){0};
    port->is_down = why;
    while (why && port->idle_count)
        pool_link_close(port->idle[--port->idle_count]);
    pthread_mutex_unlock(&port->lock);
}

static int connect_to_server(struct reader_port *port, const atomic_bool *cancel,
                             struct pool_link **link, struct error *err)
{
    json_object *hello;
    int rc = pool_link_open(&port->target, cancel, link, &hello, err);
    if (!rc)
        json_object_put(hello);
    return rc;
}

static int call(struct port *base, const void *request, size_t size, void *reply,
                size_t *reply_size, struct error *err)
{
    struct reader_port *port = (struct reader_port *)base;
    pthread_mutex_lock(&port->lock);
    struct pool_link *link = port->idle_count ? port->idle[--port->idle_count] : NULL;
    int rc = port->is_down ? FAIL(err, ENOTCONN, "%s", port->trouble.text) : 0;
    pthread_mutex_unlock(&port->lock);
    if (rc)
        return rc;
    if (!link && connect_to_server(port, &port->is_down, &link, err))
        return err->code = ENOTCONN;
    rc = pool_link_call_layers(link, request, size, reply, reply_size, false, err);
    if (rc == ENOTCONN) {
        set_trouble(port, err);
        routine_wake(&port->keeper);
    }
    pthread_mutex_lock(&port->lock);
    bool is_kept = !port->is_down && rc != ENOTCONN && port->idle_count < MAX_IDLE_LINKS;
    if (is_kept)
        port->idle[port->idle_count++] = link;
    pthread_mutex_unlock(&port->lock);
    if (!is_kept)
        pool_link_close(link);
    return rc;
}

static int pin(struct reader_port *port, struct error *err)
{
    uint8_t message[LAYER_START_SIZE + EXT_NAME_SIZE], *body = message + LAYER_START_SIZE;
    char host[64] = "", who[EXT_NAME_SIZE] = "";
    size_t none = 0;
    gethostname(host, sizeof host - 1);
    if (port->is_named)
        snprintf(who, sizeof who, "%.32s (pid %d on %s)", program_invocation_short_name,
                 (int)getpid(), host);
    put_text(&body, EXT_NAME_SIZE, who);
    layer_request_encode(
        &(struct layer_request){LAYER_PIN, .volume = port->port.volume, .layer = port->snapshot},
        message);
    if (!port->pin && connect_to_server(port, &port->keeper.stopping, &port->pin, err))
        return err->code;
    return pool_link_call_layers(port->pin, message, sizeof message, NULL, &none, true, err);
}

int64_t reader_port_keep(void *argument)
{
    struct reader_port *port = argument;
    struct error err;
    int rc = pin(port, &err);
    if (rc == ENOTCONN) {
        pool_link_close(port->pin);
        port->pin = NULL;
    }
    if (rc || port->is_down)
        set_trouble(port, rc ? &err : NULL);
    return rc ? RETRY_MS : PING_MS;
}

void reader_port_init(struct reader_port *port, const struct target *target,
                      const struct id *snapshot, bool is_named)
{
    *port = (struct reader_port){{call, target->volume}, *target, *snapshot, .is_named = is_named};
    pthread_mutex_init(&port->lock, NULL);
    routine_init(&port->keeper, reader_port_keep, port);
}

void reader_port_close(struct reader_port *port)
{
    routine_stop(&port->keeper);
    while (port->idle_count)
        pool_link_close(port->idle[--port->idle_count]);
    pool_link_close(port->pin);
}
