/* libtx: transactions for C programs, and servers that take part in them.
 *
 *     cc program.c $(pkg-config --cflags --libs libtx)
 *
 * A function that returns tx_status gives TX_OK, or else a code, and tx_error() then has the cause and the remedy.
 * Any thread may call any function. After fork(), only the parent may. The node is the one that TXN_HOME names. It
 * is started if need be, for which txn must be in PATH. No pointer may be NULL unless that is said.
 */

#ifndef TX_H
#define TX_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum tx_status {
    TX_OK = 0,
    TX_CONFLICT = 1,   /* Someone else was in the way. Abort, and try again. */
    TX_MISTAKE = 2,    /* The caller asked for something that makes no sense. */
    TX_FAULT = 3,      /* The world failed: a full disk, a dead process. */
    TX_IN_DOUBT = 4,   /* A commit may or may not have happened. */
    TX_UNFINISHED = 5, /* It has committed, and a server has still to carry out its part. */
} tx_status;

/* Names one transaction for ever. People see only the number. */
typedef struct tx_id {
    uint64_t node;
    uint64_t number;
} tx_id;

/* The last failure of this thread, until its next. */
const char *tx_error(void);

/* ---- Clients ---- */

typedef struct tx_transaction tx_transaction;

enum {
    TX_TOP = 1,         /* Be independent of the default transaction. */
    TX_VITAL = 2,       /* Have the parent abort unless this commits. */
    TX_NONBLOCKING = 4, /* Have the cluster's etcd decide the outcome. */
};

/* Begins a child of this thread's default transaction: the one that was pushed last, or else the one that the
 * process runs in. With none, it is top-level. It aborts if the process dies. The label is for people. */
tx_status tx_begin(const char *label, unsigned flags, tx_transaction **transaction);

/* The same for an early child, whose commit is final at once. If an ancestor then aborts, the node runs
 * `sh -c compensation` in a transaction, with directory as its working directory and volume. */
tx_status tx_begin_early(const char *label, unsigned flags, const char *compensation, const char *directory,
                         tx_transaction **transaction);

/* Both free the transaction, whatever they return, and pop it if this thread has it pushed. Unless tx_commit gives
 * TX_OK, TX_IN_DOUBT or TX_UNFINISHED, it has aborted. tx_abort gives what had doomed it, if anything had, which is
 * how to learn that a file operation failed for a conflict. */
tx_status tx_commit(tx_transaction *transaction);
tx_status tx_abort(tx_transaction *transaction);

tx_id tx_id_of(const tx_transaction *transaction);

/* Makes it this thread's default transaction, until tx_pop. A handler of atexit can commit and abort, but it may be
 * too late there to begin or call. */
void tx_push(const tx_transaction *transaction);
tx_status tx_pop(void);

/* Gives a path, for free(), at which any system call finds `path` as the transaction has it. volumes is a list of
 * directories that ends in NULL. The first call in a family of transactions fixes them for all. Links are followed,
 * in the last name only if follow is not 0. Close files before the commit. */
tx_status tx_path(const tx_transaction *transaction, const char *const *volumes, const char *path, int follow,
                  char **result);

/* Sends up to 127 KiB to a service, or to SERVICE@PEER, in a child of the default transaction. So a call that fails
 * has had no effect. With no default it is a transaction itself, and can end as tx_commit does. The response is for
 * free(), and has a NUL after its length. response may be NULL. */
tx_status tx_call(const char *service, const void *request, size_t length, void **response, size_t *response_length);

/* ---- Servers ---- */

typedef struct tx_server tx_server;
typedef struct tx_request tx_request;

/* What a server is told of the transactions that it has served. */
typedef enum tx_class {
    TX_NO_STATE = 0,  /* Nothing. */
    TX_ONE_PHASE = 1, /* The outcome. */
    TX_TWO_PHASE = 2, /* To prepare, and then the outcome unless it voted to abort or read-only. */
} tx_class;

typedef enum tx_vote {
    TX_VOTE_ABORT = 0,       /* It has dropped its part. */
    TX_VOTE_READ_ONLY = 1,   /* It has changed nothing. */
    TX_VOTE_VOLATILE = 2,    /* It needs the outcome, and keeps nothing across a crash. */
    TX_VOTE_RECOVERABLE = 3, /* It has appended to the log all that it needs to commit after a crash. */
} tx_vote;

/* Requests run side by side on the library's threads. The others run one at a time for a transaction, once its
 * requests have returned. Any but request may be NULL. */
typedef struct tx_callbacks {
    /* sizeof(tx_callbacks), so that later versions can have more. */
    size_t size;
    /* It must be answered once, now or later. Calls that this makes are nested in the request's transaction.
     * body lasts until this returns. With no transaction, id is {0, 0}. */
    void (*request)(void *context, tx_request *request, tx_id id, const void *body, size_t length);
    /* Makes the work of child part of parent. To fail, drop the child's work and return other than 0. A server with
     * state needs this, since each tx_call is a child. */
    int (*promote)(void *context, tx_id child, tx_id parent);
    tx_vote (*prepare)(void *context, tx_id id);
    /* If this returns other than 0, it is called again later. It may be repeated after a crash. */
    int (*commit)(void *context, tx_id id);
    void (*abort)(void *context, tx_id id);
} tx_callbacks;

/* Claims a name of up to 64 letters, digits, '-', '_' and '.'. Its requests wait until tx_serve. */
tx_status tx_register(const char *name, tx_class kind, tx_server **server);

/* Serves until the node stops. The server, and what context points to, must last as long as the process. Each
 * transaction for which the log has a record of this server's then gets commit or abort. */
tx_status tx_serve(tx_server *server, const tx_callbacks *callbacks, void *context);

/* Both free the request. status is TX_CONFLICT, TX_MISTAKE or TX_FAULT. */
void tx_respond(tx_request *request, const void *response, size_t length);
void tx_fail(tx_request *request, tx_status status, const char *message);

/* A record stays until its id is released. With force, these return when that is on disk. A prepare record needs no
 * force. Ids whose node is 0 belong to no transaction, and are for a server's own checkpoints. */
tx_status tx_log_append(tx_server *server, tx_id id, const void *record, size_t length, int force);
tx_status tx_log_release(tx_server *server, tx_id id, int force);

/* Calls visit for each of the server's records, oldest first. A record lasts until visit returns. */
tx_status tx_log_read(tx_server *server, void (*visit)(void *context, tx_id id, const void *record, size_t length),
                      void *context);

#ifdef __cplusplus
}
#endif

#endif
