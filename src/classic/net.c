#include "classic/net.h"

#include "classic/jbod_extra.h"
#include "classic/session.h"
#include "link/classic.h"
#include "link/open.h"

#include <stdio.h>

bool jbod_connect(const char *ip, uint16_t port)
{
    struct endpoint *remote = &classic.remote;
    if (!ip || remote->link) {
        error_set(&classic.failure, EINVAL, ip ? "already connected" : "no address is given");
        session_fail(JBOD_NO_CONNECTION);
        return false;
    }
    if (session_clean_cache())
        return false;
    *remote = (struct endpoint){.target = classic.settings};
    address_set(&remote->target.address, ip, port);
    if (link_open(&remote->target, false, NULL, &remote->link, &classic.failure)) {
        session_fail(JBOD_NO_CONNECTION);
        return false;
    }
    remote->dialect = remote->link->info.dialect;
    session_empty_cache();
    return true;
}

void jbod_disconnect(void)
{
    struct link *link = classic.remote.link;
    if (!link)
        return;
    session_clean_cache();
    session_empty_cache();
    classic.past_cost += classic_link_cost(link);
    block_close(&link->block);
    classic.remote.link = NULL;
}

int jbod_client_operation(uint32_t op, uint8_t *block)
{
    return classic.remote.link ? session_op(&classic.remote, op, block)
                               : session_refuse(JBOD_NO_CONNECTION);
}

int jbod_set_dialect(const char *name)
{
    if (target_set_dialect(&classic.settings, name ? name : "auto", &classic.failure))
        return session_fail(JBOD_BAD_CMD);
    return 0;
}

static void print_line(const char *line)
{
    fprintf(stderr, "%s\n", line);
}

int jbod_set_psk(const char *path)
{
    struct psk *psk = NULL;
    int rc = classic.remote.link
                 ? FAIL(&classic.failure, EBUSY, "the key is in use; disconnect first")
             : path ? psk_load(path, &psk, &classic.failure)
                    : 0;
    if (rc)
        return session_fail(JBOD_NO_CONNECTION);
    psk_warn(psk, print_line);
    psk_free((struct psk *)classic.settings.psk);
    classic.settings.psk = psk;
    return 0;
}
