/* Sends LAYER requests to a volume's copies, with the same judgement of failures as for I/O. */
#include "mirror/internal.h"

struct calling {
    struct fanout *fanout;
    int (*call)(struct port *port, void *context, size_t leg, struct error *err);
    void *context;
};

static void call_nth(void *context, size_t index)
{
    const struct calling *calling = context;
    struct leg *leg = &calling->fanout->legs[index];
    if (!leg->chosen || leg_has_failed(leg))
        return;
    struct remote_port port = port_of_remote(leg->copy->disk, &calling->fanout->has_answer);
    leg->asked = true;
    leg->outcome.code = calling->call(&port.port, calling->context, index, &leg->outcome);
    if (!leg->outcome.code && leg->role == ROLE_ACTIVE)
        calling->fanout->has_answer = true;
}

void fanout_call(struct fanout *fanout,
                 int (*call)(struct port *port, void *context, size_t leg, struct error *err),
                 void *context)
{
    fanout->has_answer = false;
    workers_run(fanout->mirror->options.workers, fanout->count, call_nth,
                &(struct calling){fanout, call, context});
}

struct order {
    struct layer_request request;
    const struct manifest *body;
};

static int give_order(struct port *port, void *context, size_t leg, struct error *err)
{
    const struct order *order = context;
    (void)leg;
    int rc = order->body ? port_propose(port, order->body, order->request.flags, err)
                         : port_order(port, order->request, err);
    /* A server without layers has nothing to give up. */
    return rc == ENOTSUP && order->request.op == LAYER_SETTLE && id_is_none(&order->request.layer)
               ? 0
               : rc;
}

int mirror_order_copies(struct mirror *mirror, struct layer_request order,
                        const struct manifest *body, bool may_refuse, struct error *err)
{
    struct fanout fanout;
    const struct leg *refuser = NULL;
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    fanout_call(&fanout, give_order, &(struct order){order, body});
    EACH_LEG (leg, &fanout) {
        int code = leg->outcome.code;
        leg->is_blameless = may_refuse && (code == EBUSY || code == ENOSPC || code == ENOTSUP);
        refuser = leg->is_blameless ? leg : refuser;
    }
    int rc = fanout_finish(&fanout, err);
    return refuser ? FAIL(err, refuser->outcome.code, "%s", refuser->outcome.text) : rc;
}

void mirror_source_init(struct mirror_source *self, const struct fanout *fanout, unsigned legs,
                        const struct id *layer, unsigned flags)
{
    static const atomic_bool ALWAYS = true;
    struct source *source = &self->source;
    source->layer = layer ? *layer : (struct id){0};
    source->flags = flags;
    source->count = 0;
    source->reconnect_ms = 0;
    source->stopping = NULL;
    source->turn = 0;
    for (size_t i = 0; i < fanout->count; i++) {
        if (!(legs >> i & 1) || fanout->legs[i].role != ROLE_ACTIVE)
            continue;
        self->ports[i] = port_of_remote(fanout->legs[i].copy->disk, &ALWAYS);
        source->ports[source->count++] = &self->ports[i].port;
    }
}
