#include "link/target.h"

#include <string.h>

int target_set_dialect(struct target *target, const char *name, struct error *err)
{
    struct dialect dialect = DEFAULT_DIALECT;
    bool stated = strcmp(name, "auto") != 0;
    if (stated && dialect_parse(name, &dialect, err))
        return err->code;
    target->dialect_is_stated = stated;
    target->dialect = dialect;
    return 0;
}

int target_check_dialect(const struct target *target, const struct dialect *actual,
                         struct error *err)
{
    if (!target->dialect_is_stated || dialect_equal(&target->dialect, actual))
        return 0;
    return FAIL(err, EINVAL, "it speaks dialect %s, not %s; correct the dialect or leave it out",
                dialect_format(actual).text, dialect_format(&target->dialect).text);
}

int target_blame(const struct target *target, struct error *err)
{
    if (err->code == EPROTO)
        return FAIL_WITHIN(err, "%s broke the protocol", target->address.text);
    return FAIL(err, ENOTCONN, "%s: %s", target->address.text, err->text);
}
