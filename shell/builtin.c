/* The part of txsh that runs inside bash: only a process itself can change its namespaces, its
 * directory and its descriptors. It decides nothing. It passes a request to the helper, and carries
 * out the orders that come back. helper/shell.rs is the other side.
 *
 *     __txsh connect ADDRESS    takes a new helper
 *     __txsh lend               lets a new helper inherit the shell's capabilities
 *     __txsh retreat            leaves every transaction, when the helper has died
 *     __txsh WORD...            asks the helper, and returns the status that it gives
 */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

/* What is needed of bash's interface, so that building needs none of its headers. */
struct word {
    const char *text;
};
struct word_list {
    const struct word_list *next;
    const struct word *word;
};
struct variable {
    char *name, *value, *exported;
    struct variable *(*on_read)(struct variable *);
    void *on_write;
    int attributes;
};
enum { IS_ARRAY = 4 };
struct builtin {
    const char *name;
    int (*function)(const struct word_list *);
    int enabled;
    const char *const *help;
    const char *usage;
    void *handle;
};
extern struct variable *bind_global_variable(const char *name, const char *value, int flags);
extern struct variable *bind_array_variable(const char *name, intmax_t index, const char *value,
                                            int flags);
extern struct variable *find_variable(const char *name);
extern char *array_reference(void *array, intmax_t index);
extern int current_command_line_count, eof_encountered, executing;
extern char *rl_line_buffer __attribute__((weak));

enum { TOO_LONG = 249, DEAD_BEFORE = 250, DIED_MEANWHILE = 251 };
enum { MAX_REQUEST_BYTES = 65536, MAX_TEXT_BYTES = 8192, MAX_LINE_BYTES = 1024, MAX_FDS = 2 };

struct order {
    int32_t kind, number;
    char text[MAX_TEXT_BYTES];
};
enum { DONE, SET, KEEP, ADOPT_USER, ENTER, CHANGE_DIRECTORY, REPLACE };

/* KEEP's number is one of these. */
enum { HOME_NAMESPACE, HOME_ROOT, MARK, HELPER, SLOTS };
static int kept[SLOTS] = {-1, -1, -1, -1};

/* Subshells inherit all this, but the helper serves one process. */
static pid_t owner;
static bool in_user_namespace;

static const uint32_t MOVING = 1U << CAP_SYS_ADMIN | 1U << CAP_SYS_CHROOT;

/* A user namespace gives every capability. An ordinary user's shell keeps only those that it needs
 * for moving, and they are in effect only while it moves. */
static int set_capabilities(uint32_t effective, uint32_t inheritable)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[2] = {
        {.effective = effective, .permitted = MOVING, .inheritable = inheritable}};
    return in_user_namespace && geteuid() != 0 ? (int)syscall(SYS_capset, &header, sets) : 0;
}

static int adopt_user(int namespace)
{
    if (setns(namespace, CLONE_NEWUSER) < 0)
        return -1;
    in_user_namespace = true;
    return set_capabilities(0, 0);
}

/* For a subshell that is about to become a helper. With fewer capabilities than the shell, that
 * could not look at it in /proc. */
static bool lend(void)
{
    if (!in_user_namespace || geteuid() == 0)
        return in_user_namespace;
    return set_capabilities(0, MOVING) == 0 &&
           prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, CAP_SYS_ADMIN, 0, 0) == 0 &&
           prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, CAP_SYS_CHROOT, 0, 0) == 0;
}

/* setns goes to the namespace's root, which is not the shell's in a chroot. */
static int enter(int namespace, int root)
{
    bool entered = set_capabilities(MOVING, 0) == 0 && setns(namespace, CLONE_NEWNS) == 0 &&
                   fchdir(root) == 0 && chroot(".") == 0;
    int cause = errno;
    if (set_capabilities(0, 0) < 0)
        abort();
    errno = cause;
    return entered ? 0 : -1;
}

static void release(int slot)
{
    if (kept[slot] >= 0)
        close(kept[slot]);
    kept[slot] = -1;
}

/* Keeps a copy of `fd` above the numbers that scripts choose. */
static int keep(int slot, int fd)
{
    long limit = sysconf(_SC_OPEN_MAX);
    release(slot);
    kept[slot] = fcntl(fd, F_DUPFD_CLOEXEC, (int)(limit > 0 && limit < 1024 ? limit : 1024) / 8 * 7);
    if (slot == HOME_ROOT && kept[slot] >= 0) {
        char path[32];
        snprintf(path, sizeof path, "/proc/self/fd/%d", kept[slot]);
        bind_global_variable("__txsh_outside", path, 0);
    }
    return kept[slot];
}

static int obey(const struct order *order, const int *fds)
{
    switch (order->kind) {
    case SET:
        bind_global_variable(order->text, order->text + order->number, 0);
        return 0;
    case KEEP:
        return keep(order->number, fds[0]);
    case ADOPT_USER:
        return adopt_user(fds[0]);
    case ENTER:
        return enter(fds[0], fds[1]);
    case CHANGE_DIRECTORY:
        return fchdir(fds[0]);
    case REPLACE:
        return dup3(fds[0], order->number, fcntl(order->number, F_GETFD) > 0 ? O_CLOEXEC : 0);
    default:
        errno = EPROTO;
        return -1;
    }
}

union control {
    struct cmsghdr header;
    char space[CMSG_SPACE(MAX_FDS * sizeof(int))];
};

/* The helper's messages go to the shell's standard error, which comes with each request. */
static bool send_request(char *words, size_t length)
{
    const int fd = STDERR_FILENO;
    union control control = {.space = {0}};
    struct iovec data = {words, length};
    struct msghdr message = {.msg_iov = &data, .msg_iovlen = 1};
    if (fcntl(fd, F_GETFD) >= 0) {
        control.header.cmsg_len = CMSG_LEN(sizeof fd);
        control.header.cmsg_level = SOL_SOCKET;
        control.header.cmsg_type = SCM_RIGHTS;
        memcpy(CMSG_DATA(&control.header), &fd, sizeof fd);
        message.msg_control = &control;
        message.msg_controllen = CMSG_SPACE(sizeof fd);
    }
    return sendmsg(kept[HELPER], &message, MSG_NOSIGNAL) >= 0;
}

/* Each order but the last is answered with an error number. */
static int follow_orders(void)
{
    for (;;) {
        struct order order = {0};
        union control control;
        struct iovec data = {&order, sizeof order - 1};
        struct msghdr message = {.msg_iov = &data,
                                 .msg_iovlen = 1,
                                 .msg_control = &control,
                                 .msg_controllen = sizeof control};
        if (recvmsg(kept[HELPER], &message, MSG_CMSG_CLOEXEC) <= 0)
            return DIED_MEANWHILE;
        if (order.kind == DONE)
            return order.number;
        int fds[MAX_FDS] = {-1, -1};
        if (message.msg_controllen >= CMSG_LEN(0))
            memcpy(fds, CMSG_DATA(&control.header), control.header.cmsg_len - CMSG_LEN(0));
        int32_t answer = EMFILE;
        if (!(message.msg_flags & MSG_CTRUNC))
            answer = obey(&order, fds) < 0 ? errno : 0;
        for (int index = 0; index < MAX_FDS; index++) {
            if (fds[index] >= 0)
                close(fds[index]);
        }
        if (send(kept[HELPER], &answer, sizeof answer, MSG_NOSIGNAL) < 0)
            return DIED_MEANWHILE;
    }
}

/* Signals wait, so that no trap runs in the middle of a move, and the status can be believed. */
static int ask(const struct word_list *words)
{
    static char request[MAX_REQUEST_BYTES];
    size_t length = 0;
    for (; words; words = words->next) {
        size_t size = strlen(words->word->text) + 1;
        if (size > sizeof request - length)
            return TOO_LONG;
        memcpy(request + length, words->word->text, size);
        length += size;
    }
    sigset_t all, before;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, &before);
    int status = owner == getpid() && send_request(request, length) ? follow_orders() : DEAD_BEFORE;
    sigprocmask(SIG_SETMASK, &before, NULL);
    return status;
}

/* This runs after the EXIT trap, which stays the user's and may still commit. */
static void on_exit_of_shell(void)
{
    char nothing;
    if (ask(&(struct word_list){NULL, &(struct word){"exit"}}) == 0)
        recv(kept[HELPER], &nothing, 1, 0);
}

/* Puts back interactive.bash's hook if a command has replaced all of PROMPT_COMMAND. No function of
 * ours would run again to do that, or to end a command line's transaction. */
static void restore_prompt_hook(void)
{
    enum { INDEX = 1000 };
    const struct variable *hooks = find_variable("PROMPT_COMMAND");
    if (hooks && hooks->attributes & IS_ARRAY && array_reference(hooks->value, INDEX))
        return;
    bind_array_variable("PROMPT_COMMAND", INDEX, "__txsh_prompt", 0);
    ask(&(struct word_list){NULL, &(struct word){"unhooked"}});
}

/* PS0 reads this variable: it is bash's only hook between reading a line and running it. */
static struct variable *before_line(struct variable *self)
{
    if (executing)
        return self;
    restore_prompt_hook();
    char text[MAX_LINE_BYTES] = "";
    if (&rl_line_buffer && rl_line_buffer && current_command_line_count <= 1)
        snprintf(text, sizeof text, "%s", rl_line_buffer);
    const struct word_list line = {NULL, &(struct word){text}};
    if (ask(&(struct word_list){&line, &(struct word){"line"}}) != 0)
        raise(SIGINT);
    return self;
}

/* PS1 reads this one. By the time that a command could look, bash has forgotten a Ctrl-D. */
static struct variable *before_prompt(struct variable *self)
{
    if (eof_encountered)
        bind_global_variable("__txsh_eof", "1", 0);
    if (!executing)
        restore_prompt_hook();
    return self;
}

static void hook(const char *name, struct variable *(*on_read)(struct variable *))
{
    struct variable *variable = bind_global_variable(name, "", 0);
    if (variable)
        variable->on_read = on_read;
}

static int connect_to(const char *name)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "%s", name);
    size_t length = offsetof(struct sockaddr_un, sun_path) + 1 + strlen(address.sun_path + 1);
    for (int slot = 0; slot < SLOTS; slot++)
        release(slot);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    bool connected = fd >= 0 && connect(fd, (struct sockaddr *)&address, (socklen_t)length) == 0 &&
                     keep(HELPER, fd) >= 0 && (owner || atexit(on_exit_of_shell) == 0);
    if (!connected)
        perror("txn: cannot reach the shell's helper");
    if (fd >= 0)
        close(fd);
    if (!connected)
        return 1;
    owner = getpid();
    hook("__txsh_before_line", before_line);
    hook("TXSH_PROMPT", before_prompt);
    return 0;
}

static int run(const struct word_list *words)
{
    if (!words)
        return 2;
    if (strcmp(words->word->text, "connect") == 0 && words->next)
        return connect_to(words->next->word->text);
    if (strcmp(words->word->text, "lend") == 0)
        return !lend();
    if (strcmp(words->word->text, "retreat") == 0)
        return kept[HOME_ROOT] >= 0 && enter(kept[HOME_NAMESPACE], kept[HOME_ROOT]) < 0;
    return ask(words);
}

static const char *const help[] = {"Serves begin, commit and abort: see txsh(1).", NULL};

struct builtin __txsh_struct = {"__txsh", run, 1, help, "__txsh WORD...", NULL};
