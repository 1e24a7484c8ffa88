#include "ledger.h"

#include "../os/heap.h"
#include "../os/libc.h"
#include "../os/trace.h"
#include "holder.h"

#include <inttypes.h>

const char *const VOLUME_NAMES[NAMES] = {"db", "log", "web"};
struct ledger ledger;

void ledger_reset(void)
{
    ledger.count = 0;
    site.note_opening = ledger_note_opening;
}

static unsigned name_bit(const char *name)
{
    for (unsigned i = 0; name && i < NAMES; i++)
        if (strcmp(name, VOLUME_NAMES[i]) == 0)
            return 1U << i;
    return 0;
}

const char *account_name(const struct account *account)
{
    return VOLUME_NAMES[__builtin_ctz(account->names)];
}

bool ledger_may_have_name(const char *name)
{
    EACH_ACCOUNT (account)
        if (account->names & name_bit(name))
            return true;
    return false;
}

static struct account *account_of_creator(int pid)
{
    for (unsigned i = 0; i < ledger.count; i++)
        if (ledger.accounts[i].creator == pid)
            return &ledger.accounts[i];
    violation("there is a volume that nobody created");
}

static struct account *account_of(const struct id *id)
{
    struct account *account = account_of_creator(pid_that_drew(id));
    account->id = *id;
    return account;
}

bool ledger_is_deleted(const struct id *volume)
{
    return account_of(volume)->deleted != NEVER;
}

/* The model's cells for its data. They are new, so a name that is used again must read zeros. */
static uint64_t base_of(const struct account *account)
{
    return (uint64_t)(account - ledger.accounts) * LARGEST_VOLUME;
}

static bool may_concern(const struct job *command, const struct account *account)
{
    return account->names & name_bit(command->name) ||
           (command->name && strcmp(command->name, id_format(&account->id).text) == 0);
}

void ledger_expect(const struct job *command)
{
    if (command->verb == CREATE && ledger.count == MAX_VOLUMES)
        violation("more than %d volumes", MAX_VOLUMES);
    if (command->verb == CREATE)
        ledger.accounts[ledger.count++] = (struct account){.creator = command->process->pid,
                                                           .deleted = NEVER,
                                                           .may_be_absent = true,
                                                           .names = name_bit(command->new_name),
                                                           .copies = 1U << command->copies,
                                                           .least_size = command->size,
                                                           .most_size = command->size};
    EACH_ACCOUNT (account) {
        if (!may_concern(command, account))
            continue;
        account->may_be_absent |= command->verb == DELETE;
        account->names |= name_bit(command->new_name);
        account->copies |= command->verb == SET_COPIES ? 1U << command->copies : 0;
        account->most_size = max_u64(account->most_size, command->size);
    }
}

static void give_name(struct account *account, const char *name)
{
    EACH_ACCOUNT (other)
        if (other != account && !other->may_be_absent && other->names == name_bit(name))
            violation("the name %s is given out twice", name);
    account->names = name_bit(name);
}

static void check_not_attached(const struct job *command, const struct account *account)
{
    EACH_HOLDER (holder)
        if (is_serving(holder) && !holder->challenged && holder->view->base == base_of(account))
            violation("%s succeeds, though the volume is attached", VERB_NAMES[command->verb]);
}

/* To the model, a deletion is a last writer: no earlier one may acknowledge anything more. */
static void note_deletion(struct account *account)
{
    struct view *view = world_alloc(sizeof *view);
    view->base = base_of(account);
    model_opening(view);
    model_opened(view);
    account->deleted = model_now();
}

/* A name may stand for several accounts, so the command's census tells which it has changed. */
static void acknowledge_for(const struct job *command, const struct volume *volume)
{
    struct account *account = account_of(&volume->id);
    const char *name = command->new_name ? command->new_name : command->name;
    if (account->deleted != NEVER || !may_concern(command, account))
        return;
    if (command->verb == DELETE && volume->is_deleted) {
        check_not_attached(command, account);
        note_deletion(account);
    }
    if (!volume_exists(volume) || strcmp(volume->name, name) != 0)
        return;
    if (command->verb == RENAME) {
        check_not_attached(command, account);
        give_name(account, name);
    } else if (command->verb == GROW) {
        account->least_size = max_u64(account->least_size, command->size);
        account->grown = model_now();
    } else if (command->verb == SET_COPIES) {
        account->copies = 1U << command->copies;
    }
}

void ledger_acknowledge(const struct job *command, const struct census *census)
{
    if (command->verb == CREATE) {
        struct account *account = account_of_creator(command->process->pid);
        give_name(account, command->new_name);
        account->may_be_absent = false;
    }
    for (size_t i = 0; command->name && command->verb != OTHER && i < census->count; i++)
        if (census->volumes[i]->round == census->round)
            acknowledge_for(command, census->volumes[i]);
}

static void check_size(const struct account *account, uint64_t size, moment since)
{
    if (size > account->most_size || (size < account->least_size && account->grown < since))
        violation("%s has %" PRIu64 " bytes, and should have from %" PRIu64 " to %" PRIu64,
                  account_name(account), size, account->least_size, account->most_size);
}

void ledger_note_opening(struct nbdkit *holder, moment began)
{
    const struct account *account = account_of(&holder->options.target.volume);
    if (account->deleted < began)
        violation("a deleted volume returns: %s is attached", account_name(account));
    check_size(account, holder->stack->device.top->size, began);
    holder->view->base = base_of(account);
    model_opening(holder->view);
    holder->view->opening = began;
    model_opened(holder->view);
}

static const struct volume *find_listed(const struct census *census, const struct account *account)
{
    for (size_t i = 0; i < census->count; i++)
        if (volume_exists(census->volumes[i]) && account_of(&census->volumes[i]->id) == account)
            return census->volumes[i];
    return NULL;
}

/* Any majority of the servers knows the names. Only all of them know every label and tombstone. */
void ledger_check(struct census *census)
{
    unsigned answering = 0;
    EACH_PEER (peer, census)
        answering += peer->link != NULL;
    for (unsigned i = 0; i < ledger.count && 2 * answering > site.count; i++) {
        const struct account *account = &ledger.accounts[i];
        const struct volume *volume = find_listed(census, account);
        if (!volume && !account->may_be_absent)
            violation("volume %s was created, and is gone", account_name(account));
        if (volume && account->deleted == NEVER && !(account->names & name_bit(volume->name)))
            violation("volume %s is listed as %s", account_name(account), volume->name);
        if (!volume || answering < site.count)
            continue;
        if (account->deleted != NEVER)
            violation("a deleted volume returns: %s is listed", volume->name);
        check_size(account, volume->outline.size, NEVER);
        if (!(account->copies >> volume->outline.copies & 1))
            violation("%s is set to %u copies", volume->name, volume->outline.copies);
    }
}

void ledger_close_doubts(struct census *census)
{
    ledger_check(census);
    EACH_ACCOUNT (account) {
        const struct volume *volume = find_listed(census, account);
        if (!volume) {
            account->deleted = model_now();
            continue;
        }
        account->may_be_absent = false;
        account->names = name_bit(volume->name);
        account->copies = 1U << volume->outline.copies;
        account->least_size = account->most_size = volume->outline.size;
    }
}
