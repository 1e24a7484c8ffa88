/* The commands that talk to JBOD servers. */
#include "array/create.h"
#include "cli/cli.h"
#include "cli/progress.h"
#include "jbodctl/commands.h"
#include "label/lineage.h"
#include "link/classic.h"
#include "link/open.h"
#include "util/parse.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

static struct progress erasing = {.title = "erasing"};

static void draw_erasing(uint64_t done, uint64_t total)
{
    progress_draw(&erasing, done, total);
}

int command_create(const struct invocation *invocation)
{
    struct create_options options = {invocation->target,         &invocation->operands,
                                     .chunk = invocation->chunk, .size = invocation->size,
                                     .force = invocation->force, .progress = draw_erasing};
    struct error err;
    if (!invocation->level)
        die(EXIT_USAGE, "create needs --level=linear|stripe|mirror|raid10");
    die_on_error(level_parse(invocation->level, &options.level, &err), EXIT_USAGE, &err);
    die_on_error(array_check_options(&options, &err), EXIT_USAGE, &err);
    struct array_shape shape;
    uint64_t size;
    int rc = array_create(&options, &shape, &size, &err);
    progress_erase(&erasing);
    die_on_error(rc, EXIT_FAILURE, &err);
    printf("Created %s array %s of %s. Export it with:\n  nbdkit jbod", level_name(shape.level),
           id_format(&shape.array).text, size_format(size).text);
    for (size_t i = 0; i < invocation->operands.count; i++)
        printf(" server=%s", invocation->operands.items[i].text);
    puts(invocation->target.psk ? " psk=FILE" : "");
    return EXIT_SUCCESS;
}

int command_wipe(const struct invocation *invocation)
{
    struct target target = invocation->target;
    struct error err;
    target.address = invocation->operands.items[0];
    if (!invocation->force)
        die(EXIT_USAGE, "wipe takes %s out of its array for good, so it needs --force",
            target.address.text);
    die_on_error(array_wipe(&target, &err), EXIT_FAILURE, &err);
    printf("%s has no label now\n", target.address.text);
    return EXIT_SUCCESS;
}

/* The link makes no claim, so on our own server this works while a plugin holds the JBOD. */
static int inspect_each(const struct invocation *invocation,
                        int (*inspect)(struct link *link, struct error *err))
{
    int status = EXIT_SUCCESS;
    for (size_t i = 0; i < invocation->operands.count; i++) {
        struct target target = invocation->target;
        target.address = invocation->operands.items[i];
        struct link *link = NULL;
        struct error err;
        if (i)
            putchar('\n');
        if (link_open(&target, true, NULL, &link, &err) || inspect(link, &err)) {
            fflush(stdout);
            fprintf(stderr, "%s: %s\n", program_invocation_short_name, err.text);
            status = EXIT_FAILURE;
        }
        if (link)
            block_close(&link->block);
    }
    return status;
}

static void print_label(const struct label *label)
{
    const struct roster_entry *self = label_find(label, &label->member);
    printf("array:      %s\n", id_format(&label->shape.array).text);
    printf("level:      %s\n", level_name(label->shape.level));
    if (label->shape.chunk)
        printf("chunk:      %s\n", size_format(label->shape.chunk).text);
    printf("part:       %" PRIu32 " of %" PRIu32 "\n", label->mirror + 1, label->shape.mirrors);
    printf("data:       %" PRIu64 " bytes (%s) at offset %" PRIu64 "\n", label->data_size,
           size_format(label->data_size).text, label->shape.data_offset);
    printf("bitmap:     one bit for %s\n", size_format(label->region_size).text);
    printf("member:     %s\n", id_format(&label->member).text);
    printf("state:      %s\n", self ? copy_state_name(self->state) : "replaced");
    printf("events:     %" PRIu64 "\n", label->events);
    for (size_t i = 0; i < label->roster_size; i++)
        printf("copy:       %s, %s%s\n", label->roster[i].address,
               copy_state_name(label->roster[i].state),
               label->roster[i].is_failed_by_operator ? ", failed by the operator" : "");
}

static int examine(struct link *link, struct error *err)
{
    struct survey survey;
    const char *address = link->target->address.text;
    if (header_survey(&link->block, &survey, err))
        return err->code;
    if (survey.content == CONTENT_BLANK)
        return FAIL(err, ENOENT, "%s has no label and is blank", address);
    if (survey.content != CONTENT_LABEL)
        return survey_expect_blank(&survey, address, err);
    printf("address:    %s\n", address);
    print_label(&survey.label);
    return 0;
}

int command_examine(const struct invocation *invocation)
{
    return inspect_each(invocation, examine);
}

/* The best of several requests that touch no disk. */
static int time_round_trip(struct link *link, int64_t *best_us, struct error *err)
{
    *best_us = INT64_MAX;
    for (int i = 0; i < 5; i++) {
        struct block_extent unused;
        int64_t start = now_us();
        if (link->extension ? block_find_extent(&link->block, 0, 1, &unused, err)
                            : block_flush(&link->block, err))
            return err->code;
        int64_t taken = now_us() - start;
        *best_us = taken < *best_us ? taken : *best_us;
    }
    return 0;
}

static int probe(struct link *link, struct error *err)
{
    const struct ext_info *info = &link->info;
    bool mounted = info->flags & EXT_MOUNTED || *info->holder;
    int64_t round_trip;
    if ((!link->extension && classic_link_is_mounted(link, &mounted, err)) ||
        time_round_trip(link, &round_trip, err))
        return err->code;
    printf("address:    %s\n", link->target->address.text);
    printf("dialect:    %s\n", dialect_format(&info->dialect).text);
    printf("geometry:   %" PRIu32 " disk%s of %s, %" PRIu64 " bytes (%s) in all\n", info->disks,
           info->disks == 1 ? "" : "s",
           info->disk_size ? size_format(info->disk_size).text : "unequal sizes", info->size,
           size_format(info->size).text);
    printf("mounted:    %s\n", mounted ? "yes" : "no");
    printf("extension:  %s\n", link->extension ? "yes, version 1" : "no");
    printf("storage:    %s%s\n", info->flags & EXT_DURABLE ? "durable" : "RAM",
           info->flags & EXT_READ_ONLY ? ", read-only" : "");
    printf("checksums:  %s\n", info->flags & EXT_SUMMED ? "yes" : "no");
    if (link->extension) {
        printf("identity:   %s\n", id_format(&info->identity).text);
        printf("held by:    %s\n", *info->holder ? info->holder : "nobody");
    }
    printf("transport:  %s\n", link->target->psk ? "TLS" : "plain text");
    printf("round trip: %.3f ms\n", (double)round_trip / 1000);
    return 0;
}

int command_probe(const struct invocation *invocation)
{
    return inspect_each(invocation, probe);
}
