/* Makes up commands for the pool as the ledger has it. */
#ifndef SIM_POOL_CHOICES_H
#define SIM_POOL_CHOICES_H

#include "ledger.h"

unsigned data_servers(void);
/* One that may exist, or NULL. */
struct account *any_account(void);
/* Any that the volume may have. */
const char *any_name_of(const struct account *account);
/* `account` is the volume to change, for the verbs that have one. */
struct job choose_command(enum verb verb, const struct account *account);

#endif
