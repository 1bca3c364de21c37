/*
 * Times things other than far memory by the guest's own clock.
 *
 * Usage: clock TEST[:NUMBER]...
 *
 * Each test prints its name and a time in nanoseconds, which is a mean over the whole test.
 *
 *   work:THREADS   for each thread to sort 20,000 numbers, from the first's start to the last's end
 *   disk:COUNT     for a direct read of 4 KiB from /dev/vda
 *   poll:COUNT     the same while the vCPU is kept busy, and not idle
 *   busy:MILLIS    for every vCPU to watch the clock so long
 *   sleep:MICROS   for one sleep
 *   wake:COUNT     for a thread to wake one on another vCPU
 *   spin:COUNT     for a thread to be seen by one that spins on another; fails if time runs backwards
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <immintrin.h>
#include <linux/aio_abi.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define BLOCK 4096
#define NUMBERS 20000
#define MAX_THREADS 64

static long count;

static int64_t read_clock_ns(void)
{
	struct timespec time;
	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000L + time.tv_nsec;
}

struct worker {
	pthread_t thread;
	void *(*body)(void *);
	long index;
	int64_t start, end;
};

static pthread_barrier_t barrier;

static void *run_worker(void *argument)
{
	struct worker *worker = argument;
	pthread_barrier_wait(&barrier);
	worker->start = read_clock_ns();
	worker->body((void *)worker->index);
	worker->end = read_clock_ns();
	return NULL;
}

/* Runs `body` on so many threads, each on a vCPU of its own if there are enough, and times them. */
static double time_threads(long threads, void *(*body)(void *))
{
	struct worker workers[MAX_THREADS];
	if (threads < 1 || threads > MAX_THREADS)
		errx(2, "use 1 to %d threads", MAX_THREADS);
	long online = sysconf(_SC_NPROCESSORS_ONLN);
	int64_t start = INT64_MAX, end = 0;
	pthread_barrier_init(&barrier, NULL, threads);
	for (long i = 0; i < threads; i++) {
		pthread_attr_t attributes;
		cpu_set_t cpus;
		CPU_ZERO(&cpus);
		CPU_SET(i % online, &cpus);
		pthread_attr_init(&attributes);
		pthread_attr_setaffinity_np(&attributes, sizeof cpus, &cpus);
		workers[i] = (struct worker){ .body = body, .index = i };
		if (pthread_create(&workers[i].thread, &attributes, run_worker, &workers[i]))
			errx(1, "cannot start a thread");
	}
	for (long i = 0; i < threads; i++) {
		pthread_join(workers[i].thread, NULL);
		start = workers[i].start < start ? workers[i].start : start;
		end = workers[i].end > end ? workers[i].end : end;
	}
	return end - start;
}

static int compare_ascending(const void *left, const void *right)
{
	uint32_t first = *(const uint32_t *)left, second = *(const uint32_t *)right;
	return (first > second) - (first < second);
}

static void *sort_numbers(void *unused)
{
	uint32_t numbers[NUMBERS], seed = 1;
	for (int round = 0; round < 8; round++) {
		for (int i = 0; i < NUMBERS; i++)
			numbers[i] = seed = seed * 1664525 + 1013904223;
		qsort(numbers, NUMBERS, sizeof *numbers, compare_ascending);
	}
	return unused;
}

static double measure_sorting(void)
{
	return time_threads(count, sort_numbers);
}

static void *poll_clock(void *unused)
{
	for (int64_t end = read_clock_ns() + count * 1000000; read_clock_ns() < end;)
		for (int i = 0; i < 100; i++)
			_mm_pause();
	return unused;
}

static double measure_clock_polling(void)
{
	return time_threads(sysconf(_SC_NPROCESSORS_ONLN), poll_clock);
}

static double read_disk(int polls)
{
	static _Alignas(BLOCK) char block[BLOCK];
	aio_context_t context = 0;
	int disk = open("/dev/vda", O_RDONLY | O_DIRECT);
	if (disk < 0 || (polls && syscall(SYS_io_setup, 1, &context)))
		err(1, "/dev/vda");
	int64_t start = 0;
	/* The first reads warm the kernel's path. */
	for (long i = -16; i < count; i++) {
		off_t offset = (i + 16) * BLOCK;
		struct iocb request = { .aio_fildes = disk, .aio_buf = (uintptr_t)block,
					.aio_nbytes = BLOCK, .aio_offset = offset }, *list = &request;
		struct io_event event = { .res = -1 };
		if (i == 0)
			start = read_clock_ns();
		if (!polls)
			event.res = pread(disk, block, BLOCK, offset);
		else if (syscall(SYS_io_submit, context, 1, &list) == 1)
			while (!syscall(SYS_io_getevents, context, 0, 1, &event, &(struct timespec){ 0 }))
				;
		if (event.res != BLOCK)
			errx(1, "cannot read /dev/vda");
	}
	double mean = (double)(read_clock_ns() - start) / count;
	close(disk);
	return mean;
}

static double measure_blocking_reads(void)
{
	return read_disk(0);
}

static double measure_polled_reads(void)
{
	return read_disk(1);
}

static double measure_sleep(void)
{
	prctl(PR_SET_TIMERSLACK, 1);
	int64_t start = read_clock_ns();
	nanosleep(&(struct timespec){ count / 1000000, count % 1000000 * 1000 }, NULL);
	return read_clock_ns() - start;
}

static sem_t turns[2];

static void *alternate_by_semaphore(void *side)
{
	for (long i = 0; i < count; i++) {
		sem_wait(&turns[(long)side]);
		sem_post(&turns[!side]);
	}
	return NULL;
}

static double measure_wakeups(void)
{
	sem_init(&turns[0], 0, 1);
	sem_init(&turns[1], 0, 0);
	return time_threads(2, alternate_by_semaphore) / (2 * count);
}

static _Atomic long turn;
static int64_t handoff_ns;

static void *alternate_by_spinning(void *side)
{
	for (long i = (long)side; i < 2 * count; i += 2) {
		while (turn != i)
			_mm_pause();
		int64_t seen = read_clock_ns();
		if (seen < handoff_ns)
			errx(1, "time ran backwards by %ld ns", (long)(handoff_ns - seen));
		handoff_ns = seen;
		turn = i + 1;
	}
	return NULL;
}

static double measure_spin_handoffs(void)
{
	turn = 0;
	return time_threads(2, alternate_by_spinning) / (2 * count);
}

int main(int argc, char **argv)
{
	static const struct { const char *name; double (*run)(void); } tests[] = {
		{ "work", measure_sorting }, { "disk", measure_blocking_reads }, { "poll", measure_polled_reads },
		{ "sleep", measure_sleep }, { "wake", measure_wakeups }, { "spin", measure_spin_handoffs }, { "busy", measure_clock_polling },
	};
	for (int argument = 1; argument < argc; argument++) {
		size_t len = strcspn(argv[argument], ":"), i = 0;
		while (i < sizeof tests / sizeof *tests &&
		       (strlen(tests[i].name) != len || memcmp(tests[i].name, argv[argument], len)))
			i++;
		count = argv[argument][len] ? atol(argv[argument] + len + 1) : 1;
		if (i == sizeof tests / sizeof *tests || count < 1)
			errx(2, "%s: expected work, disk, poll, sleep, wake, spin or busy, and a number", argv[argument]);
		printf("%s %.1f\n", argv[argument], tests[i].run());
	}
	return 0;
}
