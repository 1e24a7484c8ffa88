#include "attach/kernel.h"

#include "attach/process.h"
#include "util/file.h"
#include "util/parse.h"
#include "util/thread.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/nbd-netlink.h>
#include <linux/nbd.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>
#include <stdlib.h>
#include <unistd.h>

/* With one socket and an NBD_ATTR_TIMEOUT of 0, a request may take any time. The other limit is the
 * largest that the kernel can turn into ticks, in a long. */
static const struct time_limits NO_LIMITS = {0,
                                             LONG_MAX / 1000 < INT_MAX ? LONG_MAX / 1000 : INT_MAX};
/* NBD_FLAG_SEND_WRITE_ZEROES, which older kernels ignore and their headers lack. */
enum { FLAG_SEND_WRITE_ZEROES = 1 << 6 };
/* udev opens a device for a moment after every change. */
enum { UDEV_MS = 2000, MODPROBE_MS = 60000, MAX_INDEX = (1 << 20) - 1 };

struct device_path device_path(int index)
{
    struct device_path path;
    snprintf(path.text, sizeof path.text, "/dev/nbd%d", index);
    return path;
}

int device_parse(const char *path, int *index, struct error *err)
{
    static const char PREFIX[] = "/dev/nbd";
    char buffer[PATH_MAX];
    const char *real = realpath(path, buffer) ? buffer : path;
    uint64_t number;
    if (strncmp(real, PREFIX, strlen(PREFIX)) != 0 ||
        parse_number("", real + strlen(PREFIX), 0, MAX_INDEX, &number, err))
        return FAIL(err, EINVAL, "'%.200s' is not an NBD device such as /dev/nbd0", path);
    *index = (int)number;
    return 0;
}

struct attribute_path {
    char text[64];
};

static struct attribute_path attribute(int index, const char *name)
{
    struct attribute_path path;
    snprintf(path.text, sizeof path.text, "/sys/block/nbd%d/%s", index, name);
    return path;
}

/* Gives ENOENT if the device has no backend identifier, or another attachment's. */
static int check_identifier(const struct device *device)
{
    char *text;
    size_t size;
    struct error err;
    if (file_load(attribute(device->index, "backend").text, PATH_MAX, &text, &size, &err))
        return err.code == ENODEV ? ENOENT : err.code;
    text[strcspn(text, "\n")] = '\0';
    int rc = strcmp(text, device->backend) == 0 ? 0 : ENOENT;
    free(text);
    return rc;
}

/* One command. Whatever is zero or NULL is left out. */
struct call {
    uint8_t command;
    const struct channel *channel;
    uint64_t size;
    const uint64_t *client_flags;
    const struct time_limits *limits;
    int index, refusal;
};

static bool put_socket(struct nl_msg *message, int fd)
{
    struct nlattr *list = nla_nest_start(message, NBD_ATTR_SOCKETS);
    struct nlattr *item = list ? nla_nest_start(message, NBD_SOCK_ITEM) : NULL;
    return item && !nla_put_u32(message, NBD_SOCK_FD, (uint32_t)fd) &&
           !nla_nest_end(message, item) && !nla_nest_end(message, list);
}

/* NBD_FLAG_CAN_MULTI_CONN matters only with several sockets. The kernel uses no other flag but
 * NBD_FLAG_ROTATIONAL, which the plugin never sets. */
static bool put_features(struct nl_msg *message, const struct channel *channel)
{
    uint64_t flags = NBD_FLAG_HAS_FLAGS | (channel->read_only ? NBD_FLAG_READ_ONLY : 0) |
                     (channel->can_flush ? NBD_FLAG_SEND_FLUSH : 0) |
                     (channel->can_fua ? NBD_FLAG_SEND_FUA : 0) |
                     (channel->can_trim ? NBD_FLAG_SEND_TRIM : 0) |
                     (channel->can_zero ? FLAG_SEND_WRITE_ZEROES : 0);
    return !nla_put_u64(message, NBD_ATTR_SERVER_FLAGS, flags) &&
           !nla_put_u64(message, NBD_ATTR_BLOCK_SIZE_BYTES, SECTOR_SIZE);
}

static bool put_limits(struct nl_msg *message, const struct time_limits *limits)
{
    return !nla_put_u64(message, NBD_ATTR_TIMEOUT, limits->answer_seconds) &&
           !nla_put_u64(message, NBD_ATTR_DEAD_CONN_TIMEOUT, limits->reconnect_seconds);
}

static bool compose(struct nl_msg *message, int family, const struct device *device,
                    const struct call *call)
{
    return genlmsg_put(message, NL_AUTO_PORT, NL_AUTO_SEQ, family, 0, 0, call->command,
                       NBD_GENL_VERSION) &&
           (device->index == ANY_DEVICE ||
            !nla_put_u32(message, NBD_ATTR_INDEX, (uint32_t)device->index)) &&
           !nla_put_string(message, NBD_ATTR_BACKEND_IDENTIFIER, device->backend) &&
           (!call->size || !nla_put_u64(message, NBD_ATTR_SIZE_BYTES, call->size)) &&
           (!call->client_flags ||
            !nla_put_u64(message, NBD_ATTR_CLIENT_FLAGS, *call->client_flags)) &&
           (!call->limits || put_limits(message, call->limits)) &&
           (!call->channel || put_socket(message, call->channel->fd)) &&
           (call->command != NBD_CMD_CONNECT || put_features(message, call->channel));
}

static int note_index(struct nl_msg *reply, void *argument)
{
    struct nlattr *index = nlmsg_find_attr(nlmsg_hdr(reply), GENL_HDRLEN, NBD_ATTR_INDEX);
    if (index)
        ((struct call *)argument)->index = (int)nla_get_u32(index);
    return NL_OK;
}

/* libnl would translate the errno value into a code of its own. */
static int note_refusal(struct sockaddr_nl *peer, struct nlmsgerr *reply, void *argument)
{
    (void)peer;
    ((struct call *)argument)->refusal = -reply->error;
    return NL_STOP;
}

/* Returns the family's number, or a negative libnl error. */
static int find_driver(struct nl_sock *netlink)
{
    int rc = netlink ? genl_connect(netlink) : -NLE_NOMEM;
    return rc ? rc : genl_ctrl_resolve(netlink, NBD_GENL_FAMILY_NAME);
}

static int perform(const struct device *device, struct call *call, struct error *err)
{
    struct nl_sock *netlink = nl_socket_alloc();
    struct nl_msg *message = nlmsg_alloc();
    int family = find_driver(netlink), rc = family < 0 ? family : -NLE_NOMEM;
    call->refusal = 0;
    if (family >= 0 && message && compose(message, family, device, call)) {
        nl_socket_modify_cb(netlink, NL_CB_VALID, NL_CB_CUSTOM, note_index, call);
        nl_socket_modify_err_cb(netlink, NL_CB_CUSTOM, note_refusal, call);
        if ((rc = nl_send_auto(netlink, message)) >= 0)
            rc = nl_wait_for_ack(netlink);
    }
    nlmsg_free(message);
    nl_socket_free(netlink);
    if (call->refusal)
        return FAIL(err, call->refusal, "the kernel refuses: %s; see dmesg",
                    strerror(call->refusal));
    return rc < 0 ? FAIL(err, EIO, "cannot reach the NBD driver: %s", nl_geterror(rc)) : 0;
}

static bool has_driver(void)
{
    struct nl_sock *netlink = nl_socket_alloc();
    bool found = find_driver(netlink) >= 0;
    nl_socket_free(netlink);
    return found;
}

static int load_module(struct error *err)
{
    struct first_line said;
    int rc = process_run((const char *[]){"modprobe", "nbd", NULL}, MODPROBE_MS, &said, err);
    if (rc == ENOENT)
        rc = process_run((const char *[]){"/sbin/modprobe", "nbd", NULL}, MODPROBE_MS, &said, err);
    return rc ? FAIL_WITHIN(err, "cannot load the nbd module") : 0;
}

static int refuse_busy(int index, struct error *err)
{
    return FAIL(err, EBUSY, "%s is busy; leave out --device to get a free one",
                device_path(index).text);
}

int kernel_prepare(int index, struct error *err)
{
    if (access("/sys/module/nbd", F_OK) && !has_driver() && load_module(err))
        return err->code;
    if (!has_driver())
        return FAIL(err, ENODEV,
                    "the nbd module is out of reach; in a container, attach on the host");
    bool busy = index != ANY_DEVICE && access(attribute(index, "pid").text, F_OK) == 0;
    return busy ? refuse_busy(index, err) : 0;
}

int kernel_set_request_timer(int index, int ms)
{
    char text[16];
    size_t length = (size_t)snprintf(text, sizeof text, "%d", ms);
    int fd = open(attribute(index, "queue/io_timeout").text, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return errno;
    int rc = write(fd, text, length) < 0 ? errno : 0;
    close(fd);
    return rc;
}

int kernel_connect(struct device *device, const struct channel *channel, struct error *err)
{
    struct call call = {NBD_CMD_CONNECT, channel, channel->size, .limits = &NO_LIMITS,
                        .index = device->index};
    int64_t deadline = now_ms() + UDEV_MS;
    int rc;
    while ((rc = perform(device, &call, err)) == EBUSY && now_ms() < deadline)
        sleep_ms(100);
    if (rc)
        return rc == EBUSY ? refuse_busy(device->index, err)
                           : FAIL_WITHIN(err, "cannot connect the device");
    device->index = call.index;
    if (!check_identifier(device))
        return 0;
    struct error ignored;
    kernel_disconnect(device, &ignored);
    return FAIL(err, ENOTSUP, "attaching needs Linux 6.1 or later, and /sys");
}

int kernel_reconnect(const struct device *device, int fd, struct error *err)
{
    struct channel channel = {.fd = fd};
    return perform(device, &(struct call){NBD_CMD_RECONFIGURE, .channel = &channel}, err);
}

int kernel_resize(const struct device *device, uint64_t size, struct error *err)
{
    return perform(device, &(struct call){NBD_CMD_RECONFIGURE, .size = size}, err);
}

int kernel_set_limits(const struct device *device, const struct time_limits *limits,
                      struct error *err)
{
    struct call call = {NBD_CMD_RECONFIGURE, .limits = limits ? limits : &NO_LIMITS};
    return perform(device, &call, err);
}

/* The identifier outlasts a disconnection for as long as the device is open. An empty RECONFIGURE
 * waits for a disconnection that is under way, and newer kernels refuse it after one. */
bool kernel_is_ours(const struct device *device)
{
    struct call call = {.command = NBD_CMD_RECONFIGURE};
    struct error ignored;
    /* A lack of memory or descriptors must not pass for a disconnection. */
    if (device->index == ANY_DEVICE || check_identifier(device) == ENOENT ||
        perform(device, &call, &ignored) == EINVAL)
        return false;
    return check_identifier(device) != ENOENT;
}

int kernel_disconnect(const struct device *device, struct error *err)
{
    return perform(device, &(struct call){.command = NBD_CMD_DISCONNECT}, err);
}

static int set_client_flags(const struct device *device, uint64_t flags, struct error *err)
{
    return perform(device, &(struct call){NBD_CMD_RECONFIGURE, .client_flags = &flags}, err);
}

/* Only the kernel knows every user, such as a loop device or a mount in another namespace. So it
 * is told to disconnect at the last close, and we see whether ours is that. */
int kernel_disconnect_if_unused(const struct device *device, struct error *err)
{
    struct device_path path = device_path(device->index);
    int fd = open(path.text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot open %s", path.text);
    sigset_t all, before;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, &before); /* The flag must not stay set. */
    int rc = set_client_flags(device, NBD_CFLAG_DISCONNECT_ON_CLOSE, err);
    close(fd);
    if (!rc && kernel_is_ours(device) && !set_client_flags(device, 0, err))
        rc = FAIL(err, EBUSY, "%s is in use", path.text);
    sigprocmask(SIG_SETMASK, &before, NULL);
    return rc;
}

void kernel_await_release(const struct device *device)
{
    for (int64_t deadline = now_ms() + UDEV_MS; !check_identifier(device) && now_ms() < deadline;)
        sleep_ms(10);
}
