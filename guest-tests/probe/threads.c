/*
 * Times threads that share cache lines, by the guest's own clock.
 *
 * Usage: threads [-f FILE] TEST:THREADS...
 *
 * Each test prints its name and the nanoseconds of one operation, over all threads: the median
 * of five repetitions. The lines are in RAM, or with -f in FILE. Each thread has a vCPU of its own.
 *
 *   atomic    a locked addition to one counter
 *   private   the same, to a counter of each thread's own
 *   false     a plain addition to each thread's own counter, all of which are in one line
 *   handoff   two threads take turns to store to a line, and spin with `pause`
 *   spin      the same, without `pause`
 *   queue     a critical section under a queue lock, on whose waiter's own line only that spins
 *   tas       the same under a test-and-set spin lock
 *   mutex     the same under a pthread mutex, which sleeps on a futex
 *
 * A critical section is 300 dependent multiplications, and a third as many follow it.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <immintrin.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define MAX_THREAD_COUNT 8
#define REPETITION_COUNT 5
#define MULTIPLY_100_TIMES(value) \
	__asm__ volatile(".rept 100; imul %0, %0; .endr" : "+r"(value) : : "memory")

struct line {
	_Alignas(256) _Atomic long words[MAX_THREAD_COUNT];
};

static struct {
	struct line counter;
	struct line private[MAX_THREAD_COUNT];
	/* The lock is a thread's if its line holds the number of its next turn. */
	struct line turns[MAX_THREAD_COUNT];
	pthread_mutex_t mutex;
} *shared;

static long thread_count, iteration_count;
static void (*operation)(long thread, long iteration);
static pthread_barrier_t barrier;
static _Atomic long running_count;

static int64_t read_clock_ns(void)
{
	struct timespec time;
	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000L + time.tv_nsec;
}

static void add_to_shared_counter(long thread, long iteration)
{
	(void)thread, (void)iteration;
	shared->counter.words[0]++;
}

static void add_to_private_counter(long thread, long iteration)
{
	(void)iteration;
	shared->private[thread].words[0]++;
}

static void add_to_adjacent_counter(long thread, long iteration)
{
	(void)iteration;
	++*(volatile long *)&shared->counter.words[thread];
}

static void pass_turn_with_pause(long thread, long iteration)
{
	_Atomic long *turn = shared->counter.words;
	while (*turn != iteration * thread_count + thread)
		_mm_pause();
	atomic_store_explicit(turn, iteration * thread_count + thread + 1, memory_order_release);
}

static void pass_turn_without_pause(long thread, long iteration)
{
	_Atomic long *turn = shared->counter.words;
	while (*turn != iteration * thread_count + thread)
		;
	atomic_store_explicit(turn, iteration * thread_count + thread + 1, memory_order_release);
}

/* Returns a value that depends on `value`, 900 cycles later. */
static inline long run_critical_section(long value)
{
	MULTIPLY_100_TIMES(value);
	MULTIPLY_100_TIMES(value);
	MULTIPLY_100_TIMES(value);
	return value;
}

static void use_queue_lock(long thread, long iteration)
{
	long next = (thread + 1) % thread_count, value;
	while ((value = shared->turns[thread].words[0]) != iteration)
		;
	/* The compiler must not replace the loaded value by the equal one that was known before. */
	value = *(volatile long *)shared->turns[thread].words;
	value = run_critical_section(value);
	atomic_store_explicit(shared->turns[next].words, iteration + !next, memory_order_release);
	MULTIPLY_100_TIMES(value);
}

static void use_spin_lock(long thread, long value)
{
	_Atomic long *lock = shared->counter.words;
	(void)thread;
	while (atomic_exchange(lock, 1))
		while (*lock)
			_mm_pause();
	value = run_critical_section(value);
	atomic_store_explicit(lock, 0, memory_order_release);
	MULTIPLY_100_TIMES(value);
}

static void use_mutex(long thread, long value)
{
	(void)thread;
	pthread_mutex_lock(&shared->mutex);
	value = run_critical_section(value);
	pthread_mutex_unlock(&shared->mutex);
	MULTIPLY_100_TIMES(value);
}

struct worker {
	pthread_t thread;
	long index;
	int64_t start_ns, end_ns;
};

static void *run_worker(void *argument)
{
	struct worker *worker = argument;
	cpu_set_t cpus;
	CPU_ZERO(&cpus);
	CPU_SET(worker->index, &cpus);
	if (sched_setaffinity(0, sizeof cpus, &cpus))
		err(1, "vCPU %ld", worker->index);
	pthread_barrier_wait(&barrier);
	/* The barrier wakes its threads one by one, which takes tens of microseconds. */
	for (running_count++; running_count < thread_count;)
		_mm_pause();
	worker->start_ns = read_clock_ns();
	for (long iteration = 0; iteration < iteration_count; iteration++)
		operation(worker->index, iteration);
	worker->end_ns = read_clock_ns();
	return NULL;
}

/* Waits for the next tick of the kernel, so that a test of less than 4 ms includes none. */
static void wait_for_tick(void)
{
	struct timespec first, latest;
	clock_gettime(CLOCK_MONOTONIC_COARSE, &first);
	do {
		usleep(200);
		clock_gettime(CLOCK_MONOTONIC_COARSE, &latest);
	} while (latest.tv_nsec == first.tv_nsec);
}

static double measure_operation_ns(void)
{
	struct worker workers[MAX_THREAD_COUNT];
	int64_t start_ns = INT64_MAX, end_ns = 0;
	memset(shared, 0, sizeof *shared);
	for (long index = 1; index < thread_count; index++)
		shared->turns[index].words[0] = -1;
	pthread_barrier_init(&barrier, NULL, thread_count);
	running_count = 0;
	wait_for_tick();
	for (long index = 0; index < thread_count; index++) {
		workers[index].index = index;
		if (pthread_create(&workers[index].thread, NULL, run_worker, &workers[index]))
			errx(1, "cannot start a thread");
	}
	for (long index = 0; index < thread_count; index++) {
		pthread_join(workers[index].thread, NULL);
		start_ns = workers[index].start_ns < start_ns ? workers[index].start_ns : start_ns;
		end_ns = workers[index].end_ns > end_ns ? workers[index].end_ns : end_ns;
	}
	return (double)(end_ns - start_ns) / thread_count / iteration_count;
}

static int compare_ascending(const void *left, const void *right)
{
	double difference = *(const double *)left - *(const double *)right;
	return (difference > 0) - (difference < 0);
}

/* The median excludes the first repetitions, which are up to 3% off the later ones. */
static double measure_median_ns(void)
{
	double samples[REPETITION_COUNT];
	for (int index = 0; index < REPETITION_COUNT; index++)
		samples[index] = measure_operation_ns();
	qsort(samples, REPETITION_COUNT, sizeof *samples, compare_ascending);
	return samples[REPETITION_COUNT / 2];
}

int main(int argc, char **argv)
{
	/* The count is of all threads' operations, or if it is negative of each thread's. */
	static const struct { const char *name; void (*operation)(long, long); long count; } tests[] = {
		{ "atomic", add_to_shared_counter, 36000 },   { "private", add_to_private_counter, -30000 },
		{ "false", add_to_adjacent_counter, 12000 },  { "handoff", pass_turn_with_pause, 2400 },
		{ "spin", pass_turn_without_pause, 2400 },    { "queue", use_queue_lock, 1200 },
		{ "tas", use_spin_lock, 1200 },               { "mutex", use_mutex, 1200 },
	};
	const size_t test_count = sizeof tests / sizeof *tests;
	int argument = 1, file = -1;
	if (argc > 2 && !strcmp(argv[1], "-f")) {
		file = open(argv[2], O_RDWR | O_CREAT, 0644);
		if (file < 0 || posix_fallocate(file, 0, sizeof *shared))
			err(1, "%s", argv[2]);
		argument = 3;
	}
	int flags = file < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED;
	shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, flags, file, 0);
	if (shared == MAP_FAILED)
		err(1, "mmap");
	for (; argument < argc; argument++) {
		size_t len = strcspn(argv[argument], ":"), index = 0;
		while (index < test_count &&
		       (strlen(tests[index].name) != len || memcmp(tests[index].name, argv[argument], len)))
			index++;
		thread_count = argv[argument][len] ? atol(argv[argument] + len + 1) : 0;
		if (index == test_count || thread_count < 1 || thread_count > MAX_THREAD_COUNT)
			errx(2, "%s: expected TEST:THREADS, with 1 to %d threads", argv[argument], MAX_THREAD_COUNT);
		operation = tests[index].operation;
		iteration_count = tests[index].count < 0 ? -tests[index].count : tests[index].count / thread_count;
		printf("%s %.3f\n", argv[argument], measure_median_ns());
	}
	return 0;
}
