/* The commands that move a volume's data into its pool or out of it. */

#include "cli/cli.h"
#include "jbodctl/pool_command.h"
#include "volume/snapshots.h"

#include <stdlib.h>

static void require_other_pool(const struct invocation *invocation)
{
    if (!invocation->to.count)
        die(EXIT_USAGE, "name the other pool's servers with --to A,B,C");
}

static struct target other_target(const struct invocation *invocation, const struct census *census)
{
    struct target target = census->target;
    if (invocation->has_to_psk)
        target.psk = invocation->to_psk;
    return target;
}

int command_volume_copy(const struct invocation *invocation)
{
    struct copy_order order = {snapshot_at(invocation, 0), invocation->as,
                               (uint32_t)invocation->copies, invocation->limit, invocation->force};
    struct error err;
    require_other_pool(invocation);
    struct census *from = open_pool_for_change(invocation), *to;
    struct target target = other_target(invocation, from);
    if (census_open(&target, &invocation->to, &from->observer, &to, &err))
        return finish(from, FAIL_WITHIN(&err, "the other pool"), &err);
    int rc = volume_copy(from, to, &order, &err);
    census_close(to);
    return finish(from, rc, &err);
}
