#include "schedule.h"

#include "model.h"
#include "os/dice.h"
#include "os/heap.h"
#include "os/network.h"
#include "repertoire.h"

static struct {
    const struct family *family;
    uint64_t seed;
} playing;

static void *direct(void *unused)
{
    playing.family->direct(playing.seed);
    scheduler_stop();
    return unused;
}

uint64_t schedule_play(const struct family *family, uint64_t seed, const char *without)
{
    playing.family = family;
    playing.seed = seed;
    repertoire_leave_out(without);
    dice_seed(family->opening ? family->opening(seed) : seed);
    network_reset();
    model_reset();
    uint64_t digest = scheduler_run(process_new(network_host(0), "director", NULL), direct);
    processes_forget();
    world_free_all();
    return digest;
}
