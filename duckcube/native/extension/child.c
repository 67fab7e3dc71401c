#define _GNU_SOURCE /* for dladdr */
#include "child.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

extern char **environ;

/* So many calls run at once. Past that, Python's threads would mostly wait for each other. */
#define CHANNELS 4
#define QUOTED(number) #number
#define AS_TEXT(number) QUOTED(number)

enum { READ, WRITE, FIRST_DESCRIPTOR = 3 }; /* in the child, each channel has the next two */

#define INSTEAD " `duckcube shell` and `duckcube install` need no extension."
static const char NOT_STARTED[] =
    "duckcube's Python process did not start. Set DUCKCUBE_PYTHON to the Python "
    "that duckcube is installed in." INSTEAD;
static const char OTHER_VERSION[] = "duckcube's extension and its Python package are of different versions. "
                                    "Install duckcube again, and restart DuckDB." INSTEAD;
static const char DIED[] = "duckcube's Python process ended in mid-statement, perhaps for want of memory. "
                           "Nothing was changed. Run the statement again.";

/* We keep both ends of a pipe that we write to, so that a write can never raise SIGPIPE in our host. */
static struct {
    pid_t id, parent;
    int lifeline[2]; /* its standard input. It ends at a byte, or when we do */
    int requests[CHANNELS][2], replies[CHANNELS][2];
} child;
static Message first_greeting;
static pthread_rwlock_t life = PTHREAD_RWLOCK_INITIALIZER; /* written to start it, and read during a call */
static pthread_mutex_t turns[CHANNELS] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER,
                                          PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};

/* Its ends are not inherited, and lie above those that the child is given. 0 stands for none. */
static bool open_pipe(int ends[2]) {
    int low[2];
    if (pipe(low)) return false;
    for (int end = READ; end <= WRITE; end++) {
        ends[end] = fcntl(low[end], F_DUPFD_CLOEXEC, FIRST_DESCRIPTOR + 2 * CHANNELS);
        close(low[end]);
    }
#ifdef F_SETPIPE_SZ
    fcntl(ends[WRITE], F_SETPIPE_SZ, 1 << 18); /* so that a chunk of rows goes in one write */
#endif
    return ends[READ] > 0 && ends[WRITE] > 0;
}

static void close_end(int *end) {
    if (*end > 0) close(*end);
    *end = 0;
}

static void ask_to_end(void) {
    while (write(child.lifeline[WRITE], "", 1) < 0 && errno == EINTR) continue;
}

static bool is_ours(void) { return child.id && child.parent == getpid(); } /* a fork needs its own */

static void wait_for_end(void) {
    if (!is_ours()) return;
    ask_to_end();
    while (waitpid(child.id, NULL, 0) < 0 && errno == EINTR) continue;
}

__attribute__((destructor)) static void on_exit_of_host(void) { wait_for_end(); }

static void stop(void) {
    wait_for_end();
    child.id = 0;
    for (int end = READ; end <= WRITE; end++) {
        close_end(&child.lifeline[end]);
        for (int k = 0; k < CHANNELS; k++)
            close_end(&child.requests[k][end]), close_end(&child.replies[k][end]);
    }
}

/* The `duckcube` command that was installed with us: PREFIX/bin beside PREFIX/lib/python/site-packages. */
static bool find_command(char path[PATH_MAX]) {
    Dl_info library;
    if (!dladdr(&child, &library) || strlen(library.dli_fname) >= PATH_MAX - 16) return false;
    strcpy(path, library.dli_fname);
    for (int level = 0; level < 6; level++) {
        char *slash = strrchr(path, '/');
        if (!slash) return false;
        *slash = '\0';
    }
    return strcat(path, "/bin/duckcube");
}

static bool spawn(void) {
    char command[PATH_MAX], *python = getenv("DUCKCUBE_PYTHON");
    char *by_python[] = {python, "-P", "-m", "duckcube", "_serve", AS_TEXT(CHANNELS), NULL};
    char *by_command[] = {command, "_serve", AS_TEXT(CHANNELS), NULL},
         **words = python ? by_python : by_command;
    if (!python && !find_command(command)) return false;

    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_adddup2(&files, child.lifeline[READ], STDIN_FILENO);
    posix_spawn_file_actions_addopen(&files, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
    for (int k = 0; k < CHANNELS; k++) {
        posix_spawn_file_actions_adddup2(&files, child.requests[k][READ], FIRST_DESCRIPTOR + 2 * k);
        posix_spawn_file_actions_adddup2(&files, child.replies[k][WRITE], FIRST_DESCRIPTOR + 2 * k + 1);
    }
    /* A terminal sends it Ctrl-C too, which must cancel its calls and never end it. */
    sigset_t blocked;
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGINT);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &blocked);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);

    bool has_started = !posix_spawnp(&child.id, words[0], &files, &attributes, words, environ);
    if (!has_started) child.id = 0;
    child.parent = getpid();
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return has_started;
}

static bool read_all(int end, void *into, size_t size) {
    for (size_t done = 0; done < size;) {
        ssize_t count = read(end, (char *)into + done, size - done);
        if (count == 0 || (count < 0 && errno != EINTR)) return false;
        done += count > 0 ? (size_t)count : 0;
    }
    return true;
}

static bool receive(int channel, Message *message) {
    uint64_t size;
    if (!read_all(child.replies[channel][READ], &size, sizeof size)) return false;
    void *bytes = message_grow(message, size);
    return bytes && read_all(child.replies[channel][READ], bytes, size);
}

static bool send_all(int channel, const Message *message) {
    struct pollfd ends[] = {{child.requests[channel][WRITE], POLLOUT, 0},
                            {child.replies[channel][READ], POLLIN, 0}};
    for (size_t done = 0; done < message->size;) {
        ssize_t count = write(ends[0].fd, message->bytes + done, message->size - done);
        if (count >= 0) done += (size_t)count;
        else if (errno != EAGAIN && errno != EINTR) return false;
        else if (poll(ends, 2, -1) > 0 && ends[1].revents) return false; /* it has gone */
    }
    return true;
}

static bool is_running(void) {
    struct pollfd end = {child.replies[0][READ], POLLIN, 0};
    return is_ours() && !(poll(&end, 1, 0) > 0 && end.revents & POLLHUP);
}

static const char *start(void) {
    stop();
    bool is_open = open_pipe(child.lifeline);
    for (int k = 0; k < CHANNELS; k++)
        is_open = is_open && open_pipe(child.requests[k]) && open_pipe(child.replies[k]) &&
                  !fcntl(child.requests[k][WRITE], F_SETFL, O_NONBLOCK);
    bool has_started = is_open && spawn();
    for (int k = 0; k < CHANNELS; k++) close_end(&child.replies[k][WRITE]);

    Message greeting = {0};
    const char *failure = has_started && receive(0, &greeting) ? NULL : NOT_STARTED;
    if (!failure && strcmp(take_text(&greeting), DUCKCUBE_VERSION)) failure = OTHER_VERSION;
    if (!failure && !first_greeting.bytes) {
        first_greeting = greeting;
        return NULL;
    }
    /* DuckDB still has the functions that the first one told of. */
    if (!failure &&
        (greeting.size != first_greeting.size || memcmp(greeting.bytes, first_greeting.bytes, greeting.size)))
        failure = OTHER_VERSION;
    if (failure) stop();
    message_free(&greeting);
    return failure;
}

static const char *keep_running(void) {
    pthread_rwlock_wrlock(&life);
    const char *failure = is_running() ? NULL : start();
    pthread_rwlock_unlock(&life);
    return failure;
}

const char *child_greeting(Message *greeting) {
    const char *failure = keep_running();
    if (!failure) *greeting = first_greeting;
    return failure;
}

static int wait_for_channel(void) {
    for (int k = 0; k < CHANNELS; k++)
        if (!pthread_mutex_trylock(&turns[k])) return k;
    static _Atomic unsigned waited;
    int channel = (int)(waited++ % CHANNELS);
    pthread_mutex_lock(&turns[channel]);
    return channel;
}

const char *child_exchange(const Message *request, Message *reply) {
    pthread_rwlock_rdlock(&life);
    if (!is_running()) {
        pthread_rwlock_unlock(&life);
        const char *failure = keep_running();
        if (failure) return failure;
        pthread_rwlock_rdlock(&life);
    }
    int channel = wait_for_channel();
    bool has_replied = is_ours() && send_all(channel, request) && receive(channel, reply);
    if (!has_replied && is_ours()) { /* half a message may be left in the pipe, so drain it until it closes */
        ask_to_end();
        for (char rest[256]; read_all(child.replies[channel][READ], rest, sizeof rest);) continue;
    }
    pthread_mutex_unlock(&turns[channel]);
    pthread_rwlock_unlock(&life);
    return has_replied ? NULL : DIED;
}
