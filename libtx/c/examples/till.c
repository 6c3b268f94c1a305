/* A till: a recoverable server that adds up sales, and a client that makes a sale and its receipt together.
 *
 *     till serve
 *     till sell AMOUNT RECEIPT      fails, and counts nothing, if the file RECEIPT exists
 *     till total
 */

#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tx.h>

/* What a transaction adds. It is also the log record: under its own id once it has prepared, and under BOOK once it
 * has committed. */
struct sale {
    tx_id id;
    long amount;
};

enum { MAX_OPEN = 256 };
static const tx_id BOOK = {0, 0};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct sale open_sales[MAX_OPEN];
static size_t open_count;
static long total;

static void must(tx_status status)
{
    if (status != TX_OK) {
        fprintf(stderr, "till: %s\n", tx_error());
        exit(1);
    }
}

/* Takes out what a transaction adds. */
static long take(tx_id id)
{
    long amount = 0;
    pthread_mutex_lock(&lock);
    for (size_t index = open_count; index-- > 0;) {
        if (memcmp(&open_sales[index].id, &id, sizeof id) == 0) {
            amount += open_sales[index].amount;
            open_sales[index] = open_sales[--open_count];
        }
    }
    pthread_mutex_unlock(&lock);
    return amount;
}

/* Returns other than 0 if there is no room. */
static int put(tx_id id, long amount)
{
    pthread_mutex_lock(&lock);
    int is_full = open_count == MAX_OPEN;
    if (!is_full)
        open_sales[open_count++] = (struct sale){id, amount};
    pthread_mutex_unlock(&lock);
    return is_full;
}

static void on_request(void *server, tx_request *request, tx_id id, const void *body, size_t length)
{
    (void)server;
    long amount = 0;
    if (length != sizeof amount) {
        tx_fail(request, TX_MISTAKE, "a request is one amount");
    } else if (put(id, *(long *)memcpy(&amount, body, length)) != 0) {
        tx_fail(request, TX_CONFLICT, "too many sales are open");
    } else {
        pthread_mutex_lock(&lock);
        amount = total;
        pthread_mutex_unlock(&lock);
        tx_respond(request, &amount, sizeof amount);
    }
}

static int on_promote(void *server, tx_id child, tx_id parent)
{
    (void)server;
    return put(parent, take(child));
}

static tx_vote on_prepare(void *server, tx_id id)
{
    struct sale sale = {id, take(id)};
    if (sale.amount == 0)
        return TX_VOTE_READ_ONLY;
    must(tx_log_append(server, id, &sale, sizeof sale, 0));
    if (put(id, sale.amount) == 0)
        return TX_VOTE_RECOVERABLE;
    must(tx_log_release(server, id, 0));
    return TX_VOTE_ABORT;
}

static int on_commit(void *server, tx_id id)
{
    struct sale sale = {id, take(id)};
    must(tx_log_append(server, BOOK, &sale, sizeof sale, 0));
    must(tx_log_release(server, id, 0));
    pthread_mutex_lock(&lock);
    total += sale.amount;
    pthread_mutex_unlock(&lock);
    return 0;
}

static void on_abort(void *server, tx_id id)
{
    take(id);
    must(tx_log_release(server, id, 0));
}

/* A sale that is in the book is no longer open, even if a crash has left its own record. */
static void recover(void *context, tx_id id, const void *record, size_t length)
{
    (void)context;
    struct sale sale;
    if (length != sizeof sale)
        abort();
    memcpy(&sale, record, length);
    if (id.node != BOOK.node) {
        put(sale.id, sale.amount);
    } else {
        take(sale.id);
        total += sale.amount;
    }
}

static void serve(void)
{
    tx_server *server;
    tx_callbacks callbacks = {sizeof callbacks, on_request, on_promote, on_prepare, on_commit, on_abort};
    must(tx_register("till", TX_TWO_PHASE, &server));
    must(tx_log_read(server, recover, NULL));
    must(tx_serve(server, &callbacks, server));
}

static void sell(long amount, const char *receipt)
{
    tx_transaction *sale;
    char *path;
    must(tx_begin("a sale", 0, &sale));
    tx_push(sale);
    must(tx_call("till", &amount, sizeof amount, NULL, NULL));
    must(tx_path(sale, (const char *[]){".", NULL}, receipt, 1, &path));
    FILE *file = fopen(path, "wx");
    free(path);
    if (!file || (fprintf(file, "%ld\n", amount) < 0) | (fclose(file) != 0)) {
        perror(receipt);
        must(tx_abort(sale));
        exit(1);
    }
    must(tx_commit(sale));
}

int main(int count, char **words)
{
    if (count == 2 && strcmp(words[1], "serve") == 0) {
        serve();
    } else if (count == 4 && strcmp(words[1], "sell") == 0) {
        sell(atol(words[2]), words[3]);
    } else if (count == 2 && strcmp(words[1], "total") == 0) {
        long nothing = 0;
        void *sum;
        must(tx_call("till", &nothing, sizeof nothing, &sum, NULL));
        printf("%ld\n", *(long *)sum);
        free(sum);
    } else {
        fputs("usage: till serve | sell AMOUNT RECEIPT | total\n", stderr);
        return 2;
    }
    return 0;
}
