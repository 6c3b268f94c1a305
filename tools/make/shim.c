/* Loaded into GNU make, so that each recipe is one transaction.
 *
 * make has no hook for the end of a recipe, and that must be known before it looks at the target again. But all the
 * lines of a recipe share one array for their environment, which make frees just then. So this has each line started
 * through `txn make-line`, with the address of its recipe's keeper, and tells the keeper when the array is freed.
 */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MAX_RECIPES = 4096, ADDRESS_BYTES = 32, PROGRAM_BYTES = 512, EXTRA_WORDS = 6 };
enum { PROBE_ANSWER = 42, MAKE_FAILED = 2 };

extern int rebuilding_makefiles __attribute__((weak));
extern char *gmk_expand(const char *text) __attribute__((weak));

struct recipe {
    char *const *environment;
    pid_t line;
    char address[ADDRESS_BYTES];
    /* Where make believes the program of that line to be. */
    char program[PROGRAM_BYTES];
};

/* It is shared, since some builds of make start a line from a child. NULL unless this is make. */
static struct {
    int count;
    struct recipe recipes[MAX_RECIPES];
} *table;

static pid_t make;
static int level, own_descriptor;
static char *program, *settings, *preload;
/* make has reported an error that it does not ignore, since it last reaped a line. */
static bool has_complained;
/* Or one that it does. */
static bool has_excused;
/* make has reaped a line of this, and may be about to start the next. */
static const struct recipe *between_lines;
static const char *pretended_program;

#define NEXT(name) ((__typeof__(name) *)next(&(static_slot), #name))
#define WITH_SLOT static void *static_slot

static void *next(void **slot, const char *name)
{
    return *slot ? *slot : (*slot = dlsym(RTLD_NEXT, name));
}

static int level_in(char *const *environment)
{
    for (; environment && *environment; environment++)
        if (strncmp(*environment, "MAKELEVEL=", 10) == 0)
            return atoi(*environment + 10);
    return 0;
}

_Noreturn static void stop(const char *message)
{
    fflush(stdout);
    fputs(message, stderr);
    exit(MAKE_FAILED);
}

/* LD_PRELOAD starts with this object's descriptor. Neither is for the programs that make runs. */
__attribute__((constructor)) static void start(void)
{
    char *list = getenv("LD_PRELOAD");
    const char *given = getenv("TXN_MAKE"), *txn = getenv("TXN_MAKE_PROGRAM");
    if (!gmk_expand || !list || !given || !txn || sscanf(list, "/proc/self/fd/%d", &own_descriptor) != 1)
        return;
    if (strcmp(given, "probe") == 0)
        _exit(PROBE_ANSWER);
    void *room = mmap(NULL, sizeof *table, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (room == MAP_FAILED || !(preload = strdup(list)) || !(settings = strdup(given)) || !(program = strdup(txn)))
        stop("txn: there is no memory for make\n");
    const char *others = strchr(list, ':');
    if (others)
        memmove(list, others + 1, strlen(others));
    else
        unsetenv("LD_PRELOAD");
    fcntl(own_descriptor, F_SETFD, FD_CLOEXEC);
    table = room;
    make = getpid();
    level = level_in(environ);
}

static struct recipe *find(const void *environment)
{
    for (int index = 0; table && index < table->count; index++)
        if (table->recipes[index].environment == environment)
            return &table->recipes[index];
    return NULL;
}

static size_t count_words(char *const *words)
{
    size_t count = 0;
    while (words[count])
        count++;
    return count;
}

/* Fills `words` with what runs `line` in its recipe's transaction. NULL if there is no room for another. */
static struct recipe *wrap(char *const *line, char *const *environment, char **words)
{
    struct recipe *recipe = find(environment);
    bool is_first = !recipe;
    if (is_first) {
        unsigned long long random;
        if (table->count == MAX_RECIPES || getrandom(&random, sizeof random, 0) != sizeof random)
            return NULL;
        recipe = &table->recipes[table->count++];
        recipe->environment = environment;
        snprintf(recipe->address, ADDRESS_BYTES, "txn-make-%016llx", random);
    }
    char *const extra[] = {"txn", "make-line", settings, recipe->address, is_first ? "first" : "next"};
    memcpy(words, extra, sizeof extra);
    memcpy(words + EXTRA_WORDS - 1, line, (count_words(line) + 1) * sizeof *line);
    return recipe;
}

/* Before version 4.4, $(shell) has make's own environment, which is never freed. */
static bool is_recipe(char *const *environment)
{
    return table && level_in(environment) > level;
}

int posix_spawn(pid_t *pid, const char *path, const posix_spawn_file_actions_t *actions,
                const posix_spawnattr_t *attributes, char *const line[], char *const environment[])
{
    WITH_SLOT;
    pretended_program = NULL;
    if (!is_recipe(environment))
        return NEXT(posix_spawn)(pid, path, actions, attributes, line, environment);
    char *words[count_words(line) + EXTRA_WORDS];
    struct recipe *recipe = wrap(line, environment, words);
    between_lines = NULL;
    int error = recipe ? NEXT(posix_spawn)(pid, program, actions, attributes, words, environment) : EAGAIN;
    if (!error) {
        recipe->line = *pid;
        snprintf(recipe->program, PROGRAM_BYTES, "%s", path);
    }
    return error;
}

int execvp(const char *file, char *const line[])
{
    WITH_SLOT;
    if (table && getpid() == make) {
        /* It starts again, having remade a makefile. */
        if (fcntl(own_descriptor, F_SETFD, 0) != 0 || setenv("LD_PRELOAD", preload, 1) != 0)
            return -1;
    } else if (is_recipe(environ)) {
        char *words[count_words(line) + EXTRA_WORDS];
        errno = EAGAIN;
        return wrap(line, environ, words) ? NEXT(execvp)(program, words) : -1;
    }
    return NEXT(execvp)(file, line);
}

/* make looks for a line's program by itself, and does not see one that an earlier line has made. So it is told that
 * it has found it, and the search is made again in the transaction. */
int eaccess(const char *path, int mode)
{
    WITH_SLOT;
    int result = NEXT(eaccess)(path, mode);
    if (result == 0 || mode != X_OK || !between_lines)
        return result;
    pretended_program = path;
    return 0;
}

/* It looks again if the line exits with 127, to say what the executor has said already. */
static const char *pretend(const char *path)
{
    return between_lines && (path == pretended_program || strcmp(path, between_lines->program) == 0) ? program : path;
}

/* Which of these make calls depends on the C library that it was built for. */
#define PRETEND(name, parameters, ...)                                                                                 \
    int name parameters;                                                                                               \
    int name parameters                                                                                                \
    {                                                                                                                  \
        WITH_SLOT;                                                                                                     \
        return NEXT(name)(__VA_ARGS__);                                                                                \
    }

PRETEND(stat, (const char *path, void *status), pretend(path), status)
PRETEND(stat64, (const char *path, void *status), pretend(path), status)
PRETEND(__xstat, (int version, const char *path, void *status), version, pretend(path), status)
PRETEND(__xstat64, (int version, const char *path, void *status), version, pretend(path), status)

pid_t waitpid(pid_t wanted, int *status, int options)
{
    WITH_SLOT;
    /* If Ctrl-C has ended the line, make's handler must run while that can still be reaped, or it gives up. */
    siginfo_t ended = {0};
    bool peeks = table && wanted == -1 && (options & ~WNOHANG) == 0;
    pid_t pid = peeks ? waitid(P_ALL, 0, &ended, WEXITED | WNOWAIT | options) : 0;
    if (!peeks || ended.si_pid > 0)
        pid = NEXT(waitpid)(peeks ? ended.si_pid : wanted, status, options);
    has_complained = has_excused = false;
    for (int index = 0; table && pid > 0 && index < table->count; index++)
        if (table->recipes[index].line == pid)
            between_lines = &table->recipes[index];
    return pid;
}

pid_t wait(int *status)
{
    return waitpid(-1, status, 0);
}

/* In every language, the stars are what tells an error from one that is ignored. */
static void overhear(const void *text, size_t length)
{
    has_complained |= table && table->count > 0 && memmem(text, length, ": *** ", 6);
    has_excused |= table && table->count > 0 && memmem(text, length, ": [", 3);
}

int fputs(const char *text, FILE *stream)
{
    WITH_SLOT;
    if (stream != stdout)
        overhear(text, strlen(text));
    return NEXT(fputs)(text, stream);
}

ssize_t write(int descriptor, const void *bytes, size_t length)
{
    WITH_SLOT;
    overhear(bytes, length);
    return NEXT(write)(descriptor, bytes, length);
}

/* Waits for the keeper's answer: a NUL, or else why the recipe has not committed. */
static void end(const struct recipe *recipe)
{
    /* The variants of `Order`, in the keeper. make does not report the failure of a makefile that is optional. */
    enum { COMMIT = 1, COMMIT_UNLESS_FAILED, ABORT };
    bool is_unreported = &rebuilding_makefiles && rebuilding_makefiles && !has_excused;
    char order = has_complained ? ABORT : is_unreported ? COMMIT_UNLESS_FAILED : COMMIT;
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t name_length = strlen(recipe->address);
    memcpy(address.sun_path + 1, recipe->address, name_length);
    socklen_t length = offsetof(struct sockaddr_un, sun_path) + 1 + name_length;

    char answer[20 * 1024] = "";
    int keeper = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    bool is_answered = TEMP_FAILURE_RETRY(connect(keeper, (struct sockaddr *)&address, length)) == 0 &&
                       TEMP_FAILURE_RETRY(send(keeper, &order, 1, MSG_NOSIGNAL)) == 1 &&
                       TEMP_FAILURE_RETRY(recv(keeper, answer, sizeof answer - 1, 0)) > 0;
    close(keeper);
    if (order != ABORT && (!is_answered || answer[0]))
        stop(is_answered ? answer : "txn: the process that keeps a recipe's transaction has died: run it again\n");
}

void free(void *block)
{
    WITH_SLOT;
    /* Looking the real one up can free something, which is then lost. */
    static bool is_looking;
    if (!static_slot && is_looking)
        return;
    is_looking = true;
    struct recipe *found = find(block);
    if (found && getpid() == make) {
        int error = errno;
        struct recipe recipe = *found;
        *found = table->recipes[--table->count];
        between_lines = NULL;
        pretended_program = NULL;
        end(&recipe);
        errno = error;
    }
    NEXT(free)(block);
}
