#include "link/open.h"

#include "link/classic.h"
#include "link/extension.h"
#include "link/greeting.h"

#include <stdlib.h>

int link_open(const struct target *target, bool want_extension, const atomic_bool *cancel,
              struct link **link, struct error *err)
{
    int rc = ENOMEM;
    struct stream *stream = malloc(sizeof *stream);
    struct greeting greeting;
    if (!stream)
        error_set(err, rc, "out of memory");
    else if (!(rc = greet(target, want_extension, cancel, stream, &greeting, err))) {
        if (greeting.extension)
            rc = extension_link_open(target, stream, link, err);
        else if (id_is_none(&target->volume))
            rc = classic_link_open(target, stream, greeting.framing, link, err);
        else
            rc = FAIL(err, ESTALE, "it is a vendor server, not a pool server");
        if (rc)
            hang_up(stream, true);
        else if (greeting.extension)
            (*link)->key = greeting.key;
        if (!rc)
            (*link)->local_socket = greeting.local_socket;
        explicit_bzero(&greeting.key, sizeof greeting.key);
    }
    if (!rc)
        return 0;
    free(stream);
    return FAIL_WITHIN(err, "%s", target->address.text);
}
