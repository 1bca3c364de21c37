/*
 * Measures a memory's latency and bandwidth by the guest's own clock.
 *
 * Usage: probe [-b] [-t THREADS] [-n OPERATIONS] TEST[:SIZE]@TARGET...
 *
 * TARGET is a file on a DAX mount, /dev/dax0.0, or "ram". SIZE is the region of each thread, in
 * bytes or with K or M. Each test prints its name, then the median and the mean of its batches.
 * With -b, a power of two of threads load from lines that differ modulo a page, and so share no bank.
 *
 *   load     ns for a cold load that depends on the one before, in random order
 *   persist  ns for a store to a cached line, clwb and sfence
 *   group    ns for stores to 8 cached lines, 8 clwb and one sfence
 *   read     GB/s of cold sequential loads
 *   write    GB/s of sequential non-temporal stores, and a fence at the end
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <immintrin.h>
#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define LINE 64
#define PAGE 4096
#define HUGE_PAGE (2UL << 20)
#define BATCH 256
#define GROUP 8
#define MAX_THREADS 64

struct worker {
	pthread_t thread;
	unsigned index;
	char *region;
	double *samples;
	size_t count;
};

static size_t threads = 1, operations = 8192, stripe_count = 1, size;
static void (*test)(struct worker *);
static pthread_barrier_t barrier;

static double read_clock_ns(void)
{
	struct timespec time;
	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1e9 + time.tv_nsec;
}

/* A random order of all lines that needs no table, whose own misses would be timed too. */
struct order {
	uint64_t lines, mask, step, key;
	unsigned shift;
};

static struct order create_random_order(uint64_t lines, uint64_t key)
{
	unsigned bits = 64 - __builtin_clzl(lines - 1);
	return (struct order){ lines, (1UL << bits) - 1, 0, key, (bits + 1) / 2 };
}

static inline uint64_t get_next_line(struct order *order)
{
	uint64_t line;
	do {
		/* Each step is a bijection of the masked bits; every lap gets another key. */
		line = order->step++;
		uint64_t key = (order->key + (line & ~order->mask)) * 0x9e3779b97f4a7c15 >> 32;
		for (int round = 0; round < 3; round++) {
			line = (line + (key >> 4 * round)) * 0xbf58476d1ce4e5b9 & order->mask;
			line ^= line >> order->shift;
		}
	} while (line >= order->lines);
	return line;
}

static void measure_loads(struct worker *worker)
{
	size_t stride = stripe_count * LINE, lines = size / stride, batch = lines < BATCH ? lines : BATCH;
	char *first = worker->region + worker->index % stripe_count * LINE;
	struct order order = create_random_order(lines, worker->index);
	/* The first half fills the module's own buffers. */
	for (size_t done = 0; done < 2 * operations; done += batch) {
		char *addresses[BATCH];
		for (size_t i = 0; i < batch; i++)
			addresses[i] = first + get_next_line(&order) * stride;
		double start = read_clock_ns();
		/* Only one cycle lies between a load's result and the next one's address. */
		for (uint64_t i = 0, zero = 0; i < batch; i++)
			__asm__ volatile("mov (%1,%0), %0; and $0, %0" : "+r"(zero) : "r"(addresses[i]));
		if (done >= operations)
			worker->samples[worker->count++] = (read_clock_ns() - start) / batch;
		for (size_t i = 0; i < batch; i++)
			_mm_clflushopt(addresses[i]);
		_mm_sfence();
	}
}

static void persist_lines(struct worker *worker, size_t lines)
{
	/* Each thread has lines of its own modulo a page, so that no two share a bank. */
	char *first = worker->region + worker->index * lines * LINE % PAGE;
	for (size_t done = 0; done < operations; done += BATCH) {
		double start = read_clock_ns();
		for (size_t i = 0; i < BATCH; i++) {
			for (char *line = first; line < first + lines * LINE; line += LINE) {
				*(volatile uint64_t *)line = done + i;
				_mm_clwb(line);
			}
			_mm_sfence();
		}
		worker->samples[worker->count++] = (read_clock_ns() - start) / BATCH;
	}
}

static void measure_persists(struct worker *worker)
{
	persist_lines(worker, 1);
}

static void measure_grouped_persists(struct worker *worker)
{
	persist_lines(worker, GROUP);
}

static void read_stream(struct worker *worker)
{
	double start = read_clock_ns();
	for (char *line = worker->region; line < worker->region + size; line += LINE)
		for (int part = 0; part < 4; part++)
			(void)((volatile __m128i *)line)[part];
	worker->samples[worker->count++] = size / (read_clock_ns() - start);
}

static void write_stream(struct worker *worker)
{
	double start = read_clock_ns();
	for (char *line = worker->region; line < worker->region + size; line += LINE)
		for (int part = 0; part < 4; part++)
			_mm_stream_si128((__m128i *)line + part, _mm_set1_epi8(0x5a));
	_mm_sfence();
	worker->samples[worker->count++] = size / (read_clock_ns() - start);
}

static void *run_worker(void *argument)
{
	struct worker *worker = argument;
	cpu_set_t cpus;
	CPU_ZERO(&cpus);
	CPU_SET(worker->index % sysconf(_SC_NPROCESSORS_ONLN), &cpus);
	sched_setaffinity(0, sizeof cpus, &cpus);
	pthread_barrier_wait(&barrier);
	test(worker);
	return NULL;
}

/* Maps the target with every page present, and none of its lines cached if `cold`. */
static char *map_target(const char *target, size_t len, int cold)
{
	int fd = -1, flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE;
	size_t page = PAGE;
	if (strcmp(target, "ram")) {
		struct stat status;
		fd = open(target, O_RDWR | O_CREAT, 0644);
		if (fd < 0 || fstat(fd, &status))
			err(1, "%s", target);
		if (!S_ISREG(status.st_mode))
			page = HUGE_PAGE;
		else if (fallocate(fd, 0, 0, len))
			err(1, "%s", target);
		flags = MAP_SHARED_VALIDATE | MAP_SYNC;
	}
	char *memory = mmap(NULL, len, PROT_READ | PROT_WRITE, flags, fd, 0);
	if (memory == MAP_FAILED)
		err(1, "cannot map %s as persistent memory", target);
	if (fd >= 0) {
		if (madvise(memory, len, MADV_POPULATE_WRITE))
			for (size_t at = 0; at < len; at += page)
				((volatile char *)memory)[at] = 0;
		close(fd);
	}
	/* The kernel has just cleared RAM through the cache, whereas it clears files past it. */
	for (size_t at = 0; cold && at < len; at += fd < 0 ? LINE : page)
		_mm_clflushopt(memory + at);
	_mm_sfence();
	return memory;
}

static int compare_ascending(const void *left, const void *right)
{
	double difference = *(const double *)left - *(const double *)right;
	return (difference > 0) - (difference < 0);
}

static void select_test(const char *argument, const char *end)
{
	static const struct { const char *name; void (*run)(struct worker *); } tests[] = {
		{ "load", measure_loads }, { "persist", measure_persists }, { "group", measure_grouped_persists },
		{ "read", read_stream }, { "write", write_stream },
	};
	char *rest = strpbrk(argument, ":@");
	size_t len = rest - argument;
	test = NULL;
	for (size_t i = 0; i < sizeof tests / sizeof *tests; i++)
		if (strlen(tests[i].name) == len && !memcmp(tests[i].name, argument, len))
			test = tests[i].run;
	size = 1 << 20;
	if (*rest == ':') {
		size = strtoul(rest + 1, &rest, 10);
		if (*rest == 'K' || *rest == 'M')
			size <<= *rest++ == 'K' ? 10 : 20;
	}
	if (!test || rest != end || !size || size % PAGE)
		errx(2, "%s: expected load, persist, group, read or write, on whole pages", argument);
}

static void run_test(const char *argument)
{
	const char *at = strchr(argument, '@');
	if (!at)
		errx(2, "%s: expected TEST[:SIZE]@TARGET", argument);
	select_test(argument, at);

	size_t len = (threads * size + HUGE_PAGE - 1) / HUGE_PAGE * HUGE_PAGE;
	char *memory = map_target(at + 1, len, test != measure_persists && test != measure_grouped_persists);
	size_t sample_capacity = operations * stripe_count / (PAGE / LINE) + 2, count = 0;
	double *samples = calloc(threads * sample_capacity, sizeof *samples), sum = 0;
	if (!samples)
		err(1, "samples");
	struct worker workers[MAX_THREADS];
	for (unsigned i = 0; i < threads; i++) {
		workers[i] = (struct worker){ 0, i, memory + i * size, samples + i * sample_capacity, 0 };
		if (pthread_create(&workers[i].thread, NULL, run_worker, &workers[i]))
			errx(1, "cannot start a thread");
	}
	for (unsigned i = 0; i < threads; i++)
		pthread_join(workers[i].thread, NULL);
	for (unsigned i = 0; i < threads; i++)
		for (size_t sample = 0; sample < workers[i].count; sample++)
			sum += samples[count++] = workers[i].samples[sample];
	qsort(samples, count, sizeof *samples, compare_ascending);
	printf("%s %.6g %.6g\n", argument, samples[count / 2], sum / count);
	free(samples);
	munmap(memory, len);
}

int main(int argc, char **argv)
{
	int option, has_bad_option = 0, is_striped = 0;
	while ((option = getopt(argc, argv, "bt:n:")) != -1) {
		if (option == 'b')
			is_striped = 1;
		else if (option == 't')
			threads = strtoul(optarg, NULL, 10);
		else if (option == 'n')
			operations = strtoul(optarg, NULL, 10);
		else
			has_bad_option = 1;
	}
	if (has_bad_option || optind == argc || !threads || threads > MAX_THREADS || operations < BATCH ||
	    (is_striped && (threads & (threads - 1) || threads == MAX_THREADS)))
		errx(2, "usage: probe [-b] [-t 1..%d] [-n %d..] TEST[:SIZE]@TARGET...", MAX_THREADS, BATCH);
	stripe_count = is_striped ? threads : 1;
	pthread_barrier_init(&barrier, NULL, threads);
	while (optind < argc)
		run_test(argv[optind++]);
	return 0;
}
