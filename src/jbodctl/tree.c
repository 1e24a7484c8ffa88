/* Draws families. A volume's snapshots hang from it, oldest first, and each clone hangs from the
 * snapshot that it was made from. */

#include "jbodctl/commands.h"
#include "util/parse.h"

#include <stdio.h>
#include <stdlib.h>

enum { BRANCH_WIDTH = 2 };

/* One line: a volume, or one of its snapshots. */
struct node {
    json_object *volume, *snapshot;
    const char
        *follows; /* The snapshot that it descends from, unless that is the latest before it. */
    struct node *parent, *first_child, *last_child, *next_sibling;
    size_t depth;
};

static json_object *snapshots_of(json_object *volume)
{
    return json_field(volume, "snapshots", json_type_array);
}

static void adopt(struct node *parent, struct node *child)
{
    *(parent->last_child ? &parent->last_child->next_sibling : &parent->first_child) = child;
    parent->last_child = child;
    child->parent = parent;
}

static const char *unless_implied(const char *ancestor, const char *latest)
{
    return *ancestor && strcmp(ancestor, latest) != 0 ? ancestor : NULL;
}

/* Fills in `node` for the volume, and one at `spare` for each snapshot. Returns the next spare. */
static struct node *add_volume(json_object *volume, struct node *node, struct node *spare)
{
    json_object *snapshots = snapshots_of(volume);
    const char *latest = "";
    for (size_t i = 0; i < json_length(snapshots); i++, spare++) {
        spare->volume = volume;
        spare->snapshot = json_object_array_get_idx(snapshots, i);
        spare->follows = unless_implied(json_text(spare->snapshot, "parent"), latest);
        latest = json_text(spare->snapshot, "name");
        adopt(node, spare);
    }
    node->volume = volume;
    node->follows = unless_implied(json_text(volume, "base"), latest);
    return spare;
}

static struct node *root_of(struct node *node)
{
    while (node->parent)
        node = node->parent;
    return node;
}

/* Two volumes can have one name, so a match within the clone's own family must be passed over. */
static struct node *find_origin(struct node *volumes, size_t count, const struct node *clone)
{
    const char *parent = json_text(clone->volume, "parent"), *at = strchr(parent, '@');
    for (struct node *volume = volumes; at && volume < volumes + count; volume++) {
        const char *name = json_text(volume->volume, "name");
        if (strlen(name) != (size_t)(at - parent) || strncmp(name, parent, strlen(name)) != 0 ||
            root_of(volume) == clone)
            continue;
        for (struct node *child = volume->first_child; child; child = child->next_sibling)
            if (strcmp(json_text(child->snapshot, "name"), at + 1) == 0)
                return child;
    }
    return NULL;
}

/* Gives the family's next line, with its depth set, or NULL. */
static struct node *next_line(const struct node *node)
{
    struct node *next = node->first_child;
    for (; !next && node; node = node->parent)
        next = node->next_sibling;
    if (next)
        next->depth = next->parent->depth + 1;
    return next;
}

static size_t name_width(const struct node *node)
{
    return node->depth * BRANCH_WIDTH + strlen(json_text(node->volume, "name")) +
           (node->snapshot ? 1 + strlen(json_text(node->snapshot, "name")) : 0);
}

static void print_branches(const struct node *node, char *margin)
{
    margin[node->depth * BRANCH_WIDTH] = '\0';
    for (const struct node *step = node; step->parent; step = step->parent) {
        char *branch = margin + (step->depth - 1) * BRANCH_WIDTH;
        branch[0] = (char)(step->next_sibling ? '|' : step == node ? '`' : ' ');
        branch[1] = step == node ? '-' : ' ';
    }
    fputs(margin, stdout);
}

static void print_line(const struct node *node, size_t width, char *margin)
{
    print_branches(node, margin);
    printf("%s%s%s%*s  ", json_text(node->volume, "name"), node->snapshot ? "@" : "",
           json_text(node->snapshot, "name"), (int)(width - name_width(node)), "");
    if (node->snapshot)
        print_snapshot_cells(node->snapshot);
    else
        printf("%-10s %-10s -", size_format(json_number(node->volume, "size")).text,
               size_format(json_number(node->volume, "used")).text);
    if (node->follows)
        printf("  (continues from @%s)", node->follows);
    putchar('\n');
}

/* Prints the families whose roots are among these volumes. */
static int print_families(const struct node *volumes, size_t count, struct error *err)
{
    size_t width = strlen("NAME");
    for (const struct node *root = volumes; root < volumes + count; root++)
        for (const struct node *node = root; node && !root->parent; node = next_line(node))
            width = max_u64(width, name_width(node));
    char *margin = malloc(width);
    if (!margin)
        return FAIL_MEMORY(err);
    if (count)
        printf("%-*s  " SNAPSHOT_HEADINGS "\n", (int)width, "NAME");
    for (const struct node *root = volumes; root < volumes + count; root++)
        for (const struct node *node = root; node && !root->parent; node = next_line(node))
            print_line(node, width, margin);
    free(margin);
    return 0;
}

static int print_family_of(const char *name, struct node *volumes, size_t count, struct error *err)
{
    for (struct node *node = volumes; node < volumes + count; node++)
        if (strcmp(json_text(node->volume, "name"), name) == 0 ||
            strcmp(json_text(node->volume, "id"), name) == 0)
            return print_families(root_of(node), 1, err);
    return FAIL(err, ENOENT, "there is no volume %s; 'jbodctl volume list' shows the names", name);
}

int print_volume_tree(json_object *volumes, const char *name, struct error *err)
{
    size_t count = json_length(volumes), lines = count;
    for (size_t i = 0; i < count; i++)
        lines += json_length(snapshots_of(json_object_array_get_idx(volumes, i)));
    struct node *nodes = calloc(lines + 1, sizeof *nodes);
    if (!nodes)
        return FAIL_MEMORY(err);
    struct node *spare = nodes + count;
    for (size_t i = 0; i < count; i++)
        spare = add_volume(json_object_array_get_idx(volumes, i), &nodes[i], spare);
    for (size_t i = 0; i < count; i++) {
        struct node *origin = find_origin(nodes, count, &nodes[i]);
        if (origin)
            adopt(origin, &nodes[i]);
    }
    int rc = name ? print_family_of(name, nodes, count, err) : print_families(nodes, count, err);
    free(nodes);
    return rc;
}
