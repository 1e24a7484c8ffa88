/* The commands that work on a whole pool. */

#include "jbodctl/ask.h"
#include "jbodctl/pool_command.h"
#include "volume/commands.h"
#include "volume/report.h"

#include <stdlib.h>

int command_pool_repair(const struct invocation *invocation)
{
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, pool_repair(census, invocation->force, &err), &err);
}

int command_pool_replace(const struct invocation *invocation)
{
    const struct address *operands = invocation->operands.items;
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, pool_replace(census, &operands[0], &operands[1], invocation->force, &err),
                  &err);
}

int command_pool_scrub(const struct invocation *invocation)
{
    struct error err;
    struct census *census = open_pool_for_change(invocation);
    return finish(census, pool_scrub(census, invocation->repair, &err), &err);
}

int command_pool_status(const struct invocation *invocation)
{
    struct census *census = take_census(invocation, EXIT_UNKNOWN);
    json_object *pool = require(report_pool(census), EXIT_UNKNOWN);
    (invocation->json ? print_json : print_pool_status)(pool);
    census_close(census);
    return health_of(pool);
}

int command_pool_metrics(const struct invocation *invocation)
{
    struct census *census = take_census(invocation, EXIT_UNKNOWN);
    json_object *pool = require(report_pool(census), EXIT_UNKNOWN);
    json_object *volumes = require(report_volumes(census), EXIT_UNKNOWN);
    print_pool_metrics(pool, volumes, invocation->name);
    json_object_put(pool);
    json_object_put(volumes);
    census_close(census);
    return EXIT_SUCCESS;
}
