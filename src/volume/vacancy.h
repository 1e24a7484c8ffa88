/* Decides whether to try a start. Safety does not depend on this: the election sees to that. It
 * keeps a start from disturbing a live holder, and a holder that is stuck from blocking a start. */
#ifndef JBOD_VOLUME_VACANCY_H
#define JBOD_VOLUME_VACANCY_H

#include "volume/census.h"

/* EBUSY means that the volume has a holder, and EAGAIN that its last one may be coming back. */
int vacancy_ensure(struct census *census, struct volume *volume, bool is_standby,
                   struct error *err);
/* Whether its holders are all in a minority, and vacancy_ensure would expel them. */
bool vacancy_is_blocked(struct census *census, struct volume *volume);

#endif
