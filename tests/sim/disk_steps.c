/* Faults of the disks under a server that runs on. */
#include "jbod.h"
#include "os/dice.h"
#include "os/trace.h"
#include "steps.h"

static struct disk_health *disks_that(const char *ailment)
{
    struct jbod *jbod = any_jbod();
    TRACE("the disks of %s %s", jbod->process->name, ailment);
    suspect(jbod);
    return &jbod->host->disk;
}

static bool slow_down(void)
{
    if (cluster.plan.classic)
        return false;
    disks_that("are slow")->delay = any_scale(2 * MS, 100 * MS);
    return true;
}

static bool hang(void)
{
    disks_that("hang")->hung = true;
    return true;
}

static bool fill(void)
{
    if (cluster.plan.patient)
        return false;
    disks_that("are full")->full = true;
    return true;
}

const struct step DISK_STEPS[] = {
    {"slow-disk", 3, slow_down},
    {"hung-disk", 3, hang},
    {"full-disk", 3, fill},
    {0},
};
