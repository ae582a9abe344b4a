/* System calls on a member, made so that the caller can stop waiting for them.
 *
 * A call on a hung disk cannot be cancelled, so each runs as a Job on a thread of this module,
 * which never takes the GIL. The caller waits in slices, and may abandon the job. An abandoned job
 * starts no further call. It reads into memory of its own and copies only while it is still wanted,
 * so a read that ends late changes nothing.
 *
 * A request is (offset, buffer, ...): one contiguous range of the file, scattered over the
 * buffers. Requests that follow each other without a gap share a system call. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum operation { READ, READ_THROUGH, WRITE, SYNC, START_SYNC, EVICT, ALLOCATE, CHECK };

enum {
    /* Cached I/O uses a part that fits the CPU's cache. A direct read needs it all to stream. */
    BOUNCE_BYTES = 4 << 20,
    CACHED_BOUNCE_BYTES = 1 << 20,
    SPARE_BOUNCES = 12,
    /* One call is one step of progress, so it must not be long enough to pass for a hang. */
    MOST_CALL_BYTES = 16 << 20,
    BRIDGED_BYTES = 72 << 10,
    ANNOUNCED_BYTES = 512 << 10,
    STACK_BYTES = 256 << 10,
    IDLE_SECONDS = 10,
};

/* Buffers with the offset of each. They stay pinned until `release`. */
struct pieces {
    Py_buffer *views;
    struct iovec *vectors;
    off_t *offsets;
    Py_ssize_t count;
};

typedef struct Job {
    PyObject_HEAD
    struct Job *next;
    enum operation operation;
    int fd, flags, error;
    size_t block_bytes; /* what direct I/O must be aligned to, or 0 */
    size_t call_bytes;
    off_t offset, length;
    struct pieces pieces;
    pthread_mutex_t mutex;
    pthread_cond_t ended;
    bool done;
    atomic_bool abandoned;
    atomic_long progress;
} Job;

static void release(struct pieces *pieces)
{
    for (Py_ssize_t i = 0; i < pieces->count; i++)
        PyBuffer_Release(&pieces->views[i]);
    PyMem_Free(pieces->views);
    *pieces = (struct pieces){0};
}

static bool pin_all(struct pieces *pieces, PyObject *requests, int access)
{
    Py_ssize_t total = 0;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(requests); i++) {
        PyObject *request = PyTuple_GET_ITEM(requests, i);
        if (!PyTuple_Check(request) || PyTuple_GET_SIZE(request) < 2) {
            PyErr_SetString(PyExc_TypeError, "a request is a tuple (offset, buffer, ...)");
            return false;
        }
        total += PyTuple_GET_SIZE(request) - 1;
    }
    size_t each = sizeof(Py_buffer) + sizeof(struct iovec) + sizeof(off_t);
    if (!(pieces->views = PyMem_Malloc((size_t)total * each)))
        return PyErr_NoMemory(), false;
    pieces->vectors = (struct iovec *)(pieces->views + total);
    pieces->offsets = (off_t *)(pieces->vectors + total);
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(requests); i++) {
        PyObject *request = PyTuple_GET_ITEM(requests, i);
        long long offset = PyLong_AsLongLong(PyTuple_GET_ITEM(request, 0));
        if (offset < 0 || offset > LLONG_MAX / 2) { /* preadv2 takes -1 as "the file position" */
            if (!PyErr_Occurred())
                PyErr_SetString(PyExc_ValueError, "the offset is negative or too large");
            return false;
        }
        for (Py_ssize_t j = 1; j < PyTuple_GET_SIZE(request); j++) {
            Py_buffer *view = &pieces->views[pieces->count];
            if (PyObject_GetBuffer(PyTuple_GET_ITEM(request, j), view, access) < 0)
                return false;
            pieces->vectors[pieces->count] = (struct iovec){view->buf, (size_t)view->len};
            pieces->offsets[pieces->count++] = offset;
            offset += view->len;
        }
    }
    return true;
}

/* Returns false with an exception set. The caller releases the pieces either way. */
static bool pin(struct pieces *pieces, PyObject *sequence, int access)
{
    PyObject *requests = PySequence_Tuple(sequence);
    bool pinned = requests && pin_all(pieces, requests, access);
    Py_XDECREF(requests);
    return pinned;
}

/* A contiguous range of the file, and what is left of the buffers that cover it. */
struct span {
    off_t offset;
    size_t length;
    struct iovec *vectors;
    Py_ssize_t count;
};

/* The longest span that starts with piece `*next`, which is moved past it. */
static struct span next_span(const struct pieces *pieces, Py_ssize_t *next)
{
    struct span span = {pieces->offsets[*next], 0, pieces->vectors + *next, 0};
    while (*next < pieces->count && pieces->offsets[*next] == span.offset + (off_t)span.length) {
        span.length += pieces->vectors[(*next)++].iov_len;
        span.count++;
    }
    return span;
}

enum copy { NOTHING, INTO_SPAN, OUT_OF_SPAN };

static void advance(struct span *span, size_t bytes, enum copy copy, char *flat)
{
    span->offset += (off_t)bytes;
    span->length -= bytes;
    while (bytes) {
        struct iovec *vector = span->vectors;
        size_t part = bytes < vector->iov_len ? bytes : vector->iov_len;
        if (copy != NOTHING) {
            if (copy == INTO_SPAN)
                memcpy(vector->iov_base, flat, part);
            else
                memcpy(flat, vector->iov_base, part);
            flat += part;
        }
        vector->iov_base = (char *)vector->iov_base + part;
        vector->iov_len -= part;
        bytes -= part;
        if (!vector->iov_len)
            span->vectors++, span->count--;
    }
}

/* Make one call on the start of a span, of about `most` bytes. Returns 0 or an errno. */
static int move_some(int fd, struct span *span, bool writing, int flags, size_t most)
{
    int count = 0;
    for (size_t total = 0; count < span->count && count < IOV_MAX && total < most; count++)
        total += span->vectors[count].iov_len;
    ssize_t moved = writing ? pwritev2(fd, span->vectors, count, span->offset, flags)
                            : preadv2(fd, span->vectors, count, span->offset, flags);
    if (moved <= 0) /* 0: the file ends inside the request */
        return !moved ? EIO : errno == EINTR ? 0 : errno;
    advance(span, (size_t)moved, NOTHING, NULL);
    return 0;
}

static int move_flat(Job *job, off_t offset, char *bytes, size_t length)
{
    struct iovec vector = {bytes, length};
    struct span span = {offset, length, &vector, 1};
    int error = 0;
    while (span.length && !error)
        error = move_some(job->fd, &span, job->operation == WRITE, job->flags, length);
    return error;
}

static size_t smaller(size_t a, size_t b)
{
    return a < b ? a : b;
}

static int read_some(Job *job, struct span *span, char *bounce)
{
    size_t block = job->block_bytes ? job->block_bytes : 1, skip = (size_t)span->offset % block;
    size_t room = job->block_bytes ? BOUNCE_BYTES : CACHED_BOUNCE_BYTES;
    size_t length = smaller(span->length, room - skip);
    size_t whole = (skip + length + block - 1) / block * block;
    int error = move_flat(job, span->offset - (off_t)skip, bounce, whole);
    pthread_mutex_lock(&job->mutex);
    if (!error && !job->abandoned)
        advance(span, length, INTO_SPAN, bounce + skip);
    pthread_mutex_unlock(&job->mutex);
    return error;
}

/* Read as many pieces from `*next` on as one call can reach, and move past them. */
static int read_near(Job *job, Py_ssize_t *next, char *bounce)
{
    const struct pieces *pieces = &job->pieces;
    off_t block = (off_t)job->block_bytes, end = pieces->offsets[*next], start = end - end % block;
    Py_ssize_t first = *next;
    for (; *next < pieces->count; (*next)++) {
        off_t offset = pieces->offsets[*next], stop = offset + (off_t)pieces->vectors[*next].iov_len;
        if (offset < end || offset - end > BRIDGED_BYTES || stop - start > BOUNCE_BYTES)
            break;
        end = stop;
    }
    if (*next == first)
        return 0;
    int error = move_flat(job, start, bounce, (size_t)((end - start + block - 1) / block * block));
    pthread_mutex_lock(&job->mutex);
    for (Py_ssize_t i = first; i < *next && !error && !job->abandoned; i++)
        memcpy(pieces->vectors[i].iov_base, bounce + (pieces->offsets[i] - start),
               pieces->vectors[i].iov_len);
    pthread_mutex_unlock(&job->mutex);
    job->progress++;
    return error;
}

static bool is_aligned(const struct span *span, size_t block_bytes)
{
    for (Py_ssize_t i = 0; block_bytes && i < span->count; i++)
        if (((uintptr_t)span->vectors[i].iov_base | span->vectors[i].iov_len) % block_bytes)
            return false;
    return true;
}

static int write_some(Job *job, struct span *span, char *bounce)
{
    if (is_aligned(span, job->block_bytes))
        return move_some(job->fd, span, true, job->flags, job->call_bytes);
    off_t offset = span->offset;
    size_t length = smaller(span->length, BOUNCE_BYTES);
    advance(span, length, OUT_OF_SPAN, bounce);
    return move_flat(job, offset, bounce, length);
}

/* Let the kernel and the disk see all the reads at once, to sort and overlap them. A small gap
 * between two is read as well, so that a stream reaches the disk as one. */
static void announce(Job *job)
{
    const struct pieces *pieces = &job->pieces;
    for (Py_ssize_t next = 0, spans = 0; next < pieces->count && !job->abandoned; job->progress++) {
        off_t start = pieces->offsets[next], end = start;
        while (next < pieces->count && pieces->offsets[next] >= end &&
               pieces->offsets[next] - end <= BRIDGED_BYTES) {
            struct span span = next_span(pieces, &next);
            end = span.offset + (off_t)span.length, spans++;
        }
        /* The kernel cuts each announcement short at its read-ahead size. */
        for (off_t at = start; at < end && (spans > 1 || next < pieces->count); at += ANNOUNCED_BYTES)
            posix_fadvise(job->fd, at, Py_MIN(end - at, ANNOUNCED_BYTES), POSIX_FADV_WILLNEED);
    }
}

static int transfer(Job *job, char *bounce)
{
    int error = 0;
    if (job->operation == READ && !job->block_bytes)
        announce(job);
    for (Py_ssize_t next = 0; next < job->pieces.count && !error;) {
        Py_ssize_t first = next;
        if (job->operation == READ_THROUGH && !job->abandoned)
            error = read_near(job, &next, bounce);
        if (next > first)
            continue;
        struct span span = next_span(&job->pieces, &next);
        for (; span.length && !error; job->progress++) {
            if (job->abandoned)
                return ECANCELED;
            error = (job->operation == WRITE ? write_some : read_some)(job, &span, bounce);
        }
    }
    return error;
}

/* A few are kept, since fresh pages cost more to fault in than to fill. */
static _Atomic(char *) spare_bounces[SPARE_BOUNCES];

static char *take_bounce(void)
{
    for (int i = 0; i < SPARE_BOUNCES; i++) {
        char *bounce = atomic_exchange(&spare_bounces[i], NULL);
        if (bounce)
            return bounce;
    }
    void *map = mmap(NULL, BOUNCE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return map == MAP_FAILED ? NULL : map;
}

static void return_bounce(char *bounce)
{
    for (int i = 0; bounce && i < SPARE_BOUNCES; i++)
        bounce = atomic_exchange(&spare_bounces[i], bounce);
    if (bounce)
        munmap(bounce, BOUNCE_BYTES);
}

/* ENOENT if the file was deleted, and ERANGE if it is shorter than `length`. */
static int check(int fd, off_t length)
{
    struct stat status;
    if (fstat(fd, &status))
        return errno;
    if (S_ISREG(status.st_mode))
        return !status.st_nlink ? ENOENT : status.st_size < length ? ERANGE : 0;
    return lseek(fd, 0, SEEK_END) < length ? ENODEV : 0;
}

/* fdatasync waits for pages in the order of their addresses, and so would follow a stream to its
 * end. msync is Linux's fdatasync of a range. The mapping is never touched. */
static int sync_range(int fd, off_t offset, off_t length)
{
    off_t skip = offset % sysconf(_SC_PAGESIZE);
    size_t size = (size_t)(skip + length);
    bool fits = length && (off_t)size == skip + length;
    void *map = fits ? mmap(NULL, size, PROT_WRITE, MAP_SHARED, fd, offset - skip) : MAP_FAILED;
    if (map == MAP_FAILED)
        return fdatasync(fd) ? errno : 0;
    int error = msync(map, size, MS_SYNC) ? errno : 0;
    munmap(map, size);
    return error;
}

static int perform(Job *job)
{
    switch (job->operation) {
    case SYNC:
        return sync_range(job->fd, job->offset, job->length);
    case START_SYNC: /* this flag consumes no error that a sync must report */
        return sync_file_range(job->fd, job->offset, job->length, SYNC_FILE_RANGE_WRITE) ? errno : 0;
    case EVICT:
        if (sync_file_range(job->fd, job->offset, job->length, SYNC_FILE_RANGE_WAIT_BEFORE))
            return errno;
        return posix_fadvise(job->fd, job->offset, job->length, POSIX_FADV_DONTNEED);
    case ALLOCATE:
        return fallocate(job->fd, job->flags, job->offset, job->length) ? errno : 0;
    case CHECK:
        return check(job->fd, job->length);
    default:
        break;
    }
    char *bounce = take_bounce();
    int error = bounce ? transfer(job, bounce) : ENOMEM;
    return_bounce(bounce);
    return error;
}

/* The job may be freed as soon as its mutex is released. */
static void end(Job *job, int error)
{
    pthread_mutex_lock(&job->mutex);
    job->error = error;
    job->done = true;
    pthread_cond_broadcast(&job->ended);
    pthread_mutex_unlock(&job->mutex);
}

static struct timespec after(double seconds)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    long long nanoseconds = time.tv_nsec + (long long)(seconds * 1e9);
    return (struct timespec){time.tv_sec + nanoseconds / 1000000000, nanoseconds % 1000000000};
}

static void init_condition(pthread_cond_t *condition)
{
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(condition, &attributes);
    pthread_condattr_destroy(&attributes);
}

/* A job is queued only if an idle thread is there for it, so none waits behind a hung one. */
static struct {
    pthread_mutex_t mutex;
    pthread_cond_t wanted;
    Job *queued;
    int idle;
} pool;

static void reset_pool(void)
{
    pthread_mutex_init(&pool.mutex, NULL);
    init_condition(&pool.wanted);
    pool.queued = NULL;
    pool.idle = 0;
}

static void *work(void *first_job)
{
    for (Job *job = first_job; job;) {
        int error = perform(job);
        pthread_mutex_lock(&pool.mutex);
        pool.idle++; /* before the caller wakes, or its next job would start another thread */
        pthread_mutex_unlock(&pool.mutex);
        end(job, error);
        struct timespec limit = after(IDLE_SECONDS);
        pthread_mutex_lock(&pool.mutex);
        while (!pool.queued && !pthread_cond_timedwait(&pool.wanted, &pool.mutex, &limit))
            continue;
        if ((job = pool.queued))
            pool.queued = job->next;
        else
            pool.idle--;
        pthread_mutex_unlock(&pool.mutex);
    }
    return NULL;
}

static bool start_thread(Job *job)
{
    pthread_t thread;
    pthread_attr_t attributes;
    sigset_t all, before;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before); /* signals are for Python's threads */
    bool started = !pthread_create(&thread, &attributes, work, job);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    return started;
}

static void submit(Job *job)
{
    pthread_mutex_lock(&pool.mutex);
    bool taken = pool.idle > 0;
    if (taken) {
        pool.idle--;
        job->next = pool.queued;
        pool.queued = job;
    }
    pthread_mutex_unlock(&pool.mutex);
    if (taken) {
        pthread_cond_signal(&pool.wanted);
    } else if (!start_thread(job)) { /* the host allows no more threads: do without a deadline */
        Py_BEGIN_ALLOW_THREADS
        end(job, perform(job));
        Py_END_ALLOW_THREADS
    }
}

static PyObject *job_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    int operation, fd, flags = 0;
    long long first = 0, second = 0;
    PyObject *requests;
    if (!PyArg_ParseTuple(args, "iiO|iLL", &operation, &fd, &requests, &flags, &first, &second))
        return NULL;
    bool moves = operation <= WRITE;
    if (operation < READ || operation > CHECK || first < 0 || second < 0 ||
        (moves && first > CACHED_BOUNCE_BYTES / 2) ||
        (operation == READ_THROUGH && (!first || BOUNCE_BYTES % first)))
        return PyErr_Format(PyExc_ValueError, "no such job: %R", args);
    Job *job = (Job *)type->tp_alloc(type, 0);
    if (!job)
        return NULL;
    pthread_mutex_init(&job->mutex, NULL);
    init_condition(&job->ended);
    job->operation = operation, job->fd = fd, job->flags = flags;
    job->offset = first, job->length = second;
    job->block_bytes = (size_t)first, job->call_bytes = second ? (size_t)second : MOST_CALL_BYTES;
    if (!pin(&job->pieces, requests, operation < WRITE ? PyBUF_WRITABLE : PyBUF_SIMPLE)) {
        job->done = true;
        Py_DECREF(job);
        return NULL;
    }
    submit(job);
    return (PyObject *)job;
}

/* Returns whether the job had ended. If not, it writes to no buffer from now on. */
static bool abandon(Job *job)
{
    pthread_mutex_lock(&job->mutex);
    job->abandoned = true;
    bool done = job->done;
    pthread_mutex_unlock(&job->mutex);
    return done;
}

static void job_dealloc(Job *job)
{
    if (!abandon(job))
        return; /* its thread still uses it, and cannot be told; so it is never freed */
    release(&job->pieces);
    pthread_mutex_destroy(&job->mutex);
    pthread_cond_destroy(&job->ended);
    Py_TYPE(job)->tp_free(job);
}

static PyObject *job_abandon(Job *job, PyObject *Py_UNUSED(nothing))
{
    return PyBool_FromLong(abandon(job));
}

static PyObject *job_wait(Job *job, PyObject *argument)
{
    double seconds = PyFloat_AsDouble(argument);
    if (!(seconds >= 0 && seconds <= 3600))
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "wait 0 to 3600 seconds");
    bool done;
    Py_BEGIN_ALLOW_THREADS
    struct timespec limit = after(seconds);
    pthread_mutex_lock(&job->mutex);
    while (!job->done && !pthread_cond_timedwait(&job->ended, &job->mutex, &limit))
        continue;
    done = job->done;
    pthread_mutex_unlock(&job->mutex);
    Py_END_ALLOW_THREADS
    return done ? PyLong_FromLong(job->error) : Py_NewRef(Py_None);
}

static PyObject *job_progress(Job *job, PyObject *Py_UNUSED(nothing))
{
    return PyLong_FromLong(job->progress);
}

static PyMethodDef job_methods[] = {
    {"wait", (PyCFunction)job_wait, METH_O, "wait(seconds) -> 0, an errno, or None if not ended"},
    {"abandon", (PyCFunction)job_abandon, METH_NOARGS, "abandon() -> whether it had ended"},
    {"progress", (PyCFunction)job_progress, METH_NOARGS, "progress() -> calls made so far"},
    {0},
};

static PyTypeObject job_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "_vectorio.Job",
    .tp_basicsize = sizeof(Job),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = job_new,
    .tp_dealloc = (destructor)job_dealloc,
    .tp_methods = job_methods,
};

static PyObject *read_here(PyObject *Py_UNUSED(module), PyObject *args)
{
    int fd, flags, error = 0;
    PyObject *requests;
    struct pieces pieces = {0};
    if (!PyArg_ParseTuple(args, "iOi", &fd, &requests, &flags))
        return NULL;
    bool pinned = pin(&pieces, requests, PyBUF_WRITABLE);
    if (pinned) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t next = 0; next < pieces.count && !error;)
            for (struct span span = next_span(&pieces, &next); span.length && !error;)
                error = move_some(fd, &span, false, flags, MOST_CALL_BYTES);
        Py_END_ALLOW_THREADS
    }
    release(&pieces);
    return pinned ? PyLong_FromLong(error) : NULL;
}

static PyMethodDef functions[] = {
    {"read_here", read_here, METH_VARARGS, "read_here(fd, requests, flags) -> 0 or an errno"},
    {0},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_vectorio", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__vectorio(void)
{
    reset_pool();
    pthread_atfork(NULL, NULL, reset_pool);
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddType(module, &job_type) || PyModule_AddIntMacro(module, READ) ||
                   PyModule_AddIntMacro(module, WRITE) || PyModule_AddIntMacro(module, SYNC) ||
                   PyModule_AddIntMacro(module, START_SYNC) || PyModule_AddIntMacro(module, EVICT) ||
                   PyModule_AddIntMacro(module, READ_THROUGH) ||
                   PyModule_AddIntMacro(module, ALLOCATE) || PyModule_AddIntMacro(module, CHECK)))
        Py_CLEAR(module);
    return module;
}
