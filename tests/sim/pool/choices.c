#include "choices.h"

#include "../os/dice.h"

unsigned data_servers(void)
{
    unsigned count = 0;
    EACH_SERVER (server)
        count += !server->is_witness;
    return count;
}

struct account *any_account(void)
{
    struct account *chosen = NULL;
    uint32_t seen = 0;
    EACH_ACCOUNT (account)
        if (one_in(++seen))
            chosen = account;
    return chosen;
}

const char *any_name_of(const struct account *account)
{
    unsigned i = below(NAMES);
    return account->names >> i & 1 ? VOLUME_NAMES[i] : any_name_of(account);
}

/* One that is free, if there is any. */
static const char *choose_new_name(void)
{
    unsigned first = below(NAMES);
    for (unsigned i = 0; i < NAMES; i++)
        if (!ledger_may_have_name(VOLUME_NAMES[(first + i) % NAMES]))
            return VOLUME_NAMES[(first + i) % NAMES];
    return VOLUME_NAMES[first];
}

/* Unless there is no choice, a number that is not in the set `present`. */
static uint32_t choose_copies(unsigned present)
{
    uint32_t copies = 1;
    for (int tries = 0; tries < 8; tries++) {
        copies = (uint32_t)min_u64((uint64_t)ONE_OF(1, 2, 2, 2, 3), data_servers());
        if (!(present >> copies & 1))
            break;
    }
    return copies;
}

struct job choose_command(enum verb verb, const struct account *account)
{
    struct job command = {.verb = verb};
    if (verb >= DELETE && verb <= SET_COPIES)
        command.name = any_name_of(account);
    if (verb == CREATE || verb == RENAME)
        command.new_name = choose_new_name();
    if (verb == CREATE || verb == SET_COPIES)
        command.copies = choose_copies(verb == CREATE ? 0 : account->copies);
    if (verb == CREATE)
        command.size = (uint64_t)ONE_OF(16, 24, 40) * KIB;
    if (verb == GROW)
        command.size = min_u64(account->most_size + (uint64_t)ONE_OF(4, 16) * KIB, LARGEST_VOLUME);
    if (verb == REPLACE) {
        unsigned old = below(site.count);
        command.old = &site.servers[old];
        command.arriving = &site.servers[(old + 1 + below(site.count - 1)) % site.count];
    }
    return command;
}
