#include "cluster.h"

#include "os/dice.h"
#include "os/network.h"
#include "os/trace.h"

#include <inttypes.h>
#include <stdlib.h>

#define SUBNET "10.0.0."

struct cluster cluster;

void announce(void)
{
    wake_all(cluster.director, &cluster);
}

static void plan_array(struct plan *plan)
{
    plan->level =
        (enum array_level)ONE_OF(0, 0, LEVEL_LINEAR, LEVEL_STRIPE, LEVEL_MIRROR, LEVEL_MIRROR,
                                 LEVEL_MIRROR, LEVEL_MIRROR, LEVEL_MIRROR, LEVEL_RAID10);
    plan->members = !plan->level                  ? 1
                    : plan->level == LEVEL_LINEAR ? 1 + below(2)
                    : plan->level == LEVEL_RAID10 ? 4
                                                  : 2U + one_in(4);
    plan->copies = plan->level == LEVEL_MIRROR ? plan->members : 1U + (plan->level == LEVEL_RAID10);
    plan->extras = below(3);
    plan->has_spare = plan->extras && plan->copies > 1 && one_in(3);
    if (plan->level == LEVEL_STRIPE || plan->level == LEVEL_RAID10)
        plan->chunk = (uint64_t)ONE_OF(4 * KIB, 8 * KIB);
}

static void plan_servers(struct plan *plan)
{
    plan->classic = plan->members <= 2 && one_in(200);
    plan->disks = plan->classic ? CLASSIC_DISKS : 1 + below(2);
    plan->disk_size =
        plan->classic ? CLASSIC_DISK_SIZE : (uint64_t)ONE_OF(48, 48, 64, 160) * KIB / plan->disks;
    plan->lease_ms = ONE_OF(1000, 1000, 2000);
    plan->timeout_ms = ONE_OF(1000, 1000, 2000);
    plan->patient = plan->classic || one_in(4);
    plan->reconnect_ms = plan->patient ? 300000 : ONE_OF(0, 1000, 3000, 20000);
}

void cluster_plan(void)
{
    cluster = (struct cluster){.director = self->process, .forked_since = NEVER};
    struct plan *plan = &cluster.plan;
    plan_array(plan);
    plan_servers(plan);
    plan->flush_odds = (unsigned)ONE_OF(4, 12, 60);
    plan->fua_odds = (unsigned)ONE_OF(3, 10, 60);
    plan->has_snapshots = one_in(3);
    plan->supervised = one_in(3);
    if (plan->level && one_in(4))
        plan->size = plan->members / plan->copies * (24 * KIB);
    plan->has_plain_layout = plan->level != LEVEL_LINEAR || !plan->size;
    plan->sums_vary = one_in(8);
    plan->trickles = one_in(2);
    dice_fill(plan->hot_spots, sizeof plan->hot_spots);
    cluster.jbod_count = plan->members + plan->extras;
    EACH_JBOD (jbod) {
        unsigned index = (unsigned)(jbod - cluster.jbods);
        char host[16];
        snprintf(host, sizeof host, SUBNET "%u", 1 + index % MAX_JBOD_HOSTS);
        address_set(&jbod->address, host, DEFAULT_PORT);
        jbod->host = network_host(1 + (int)index);
        jbod->suspect_since = NEVER;
        jbod->wanted_disks =
            (unsigned)plan->disks + (index >= plan->members && !plan->classic && one_in(3));
        jbod->is_member = index < plan->members;
        jbod->listing = jbod->is_member                             ? AS_SERVER
                        : index == plan->members && plan->has_spare ? AS_SPARE
                                                                    : UNLISTED;
        jbod->involved = jbod->listing != UNLISTED;
    }
    TRACE("%s of %u %sservers with %" PRIu64 " disks of %" PRIu64 "; lease %" PRId64
          ", timeout %" PRId64 ", reconnect %" PRId64,
          plan->level ? level_name(plan->level) : "raw export", plan->members,
          plan->classic ? "classic " : "", plan->disks, plan->disk_size, plan->lease_ms,
          plan->timeout_ms, plan->reconnect_ms);
}

struct host *nbdkit_host(unsigned slot)
{
    return network_host(11 + (int)slot);
}

struct jbod *jbod_named_in(const char *text)
{
    const char *at = strstr(text, SUBNET);
    unsigned long number = at ? strtoul(at + strlen(SUBNET), NULL, 10) : 0;
    return number >= 1 && number <= cluster.jbod_count ? &cluster.jbods[number - 1] : NULL;
}

void suspect(struct jbod *only)
{
    cluster.disturbed_at = now;
    EACH_JBOD (jbod) {
        if (only && jbod != only)
            continue;
        jbod->troubled = true;
        if (jbod->suspect_since == NEVER)
            jbod->suspect_since = now;
    }
}

bool damage_may_show(void)
{
    EACH_JBOD (jbod) {
        if (jbod->damaged && (cluster.plan.copies == 1 || cluster.forked_since != NEVER))
            return true;
        EACH_JBOD (other)
            if (jbod->damaged && other != jbod && other->troubled)
                return true;
    }
    return false;
}

struct jbod *any_jbod(void)
{
    struct jbod *jbod = &cluster.jbods[below(cluster.jbod_count)];
    return jbod->involved ? jbod : &cluster.jbods[below(cluster.jbod_count)];
}
