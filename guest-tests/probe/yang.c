/*
 * The access patterns of Yang et al. (FAST 2020) and Wang et al. (MICRO 2020), on /dev/dax0.0.
 *
 * Usage: yang TEST:NUMBER...     Each test prints its name and its mean.
 *
 *   nt:BYTES, clwb:BYTES                 GB/s of sequential stores, with a fence after so many bytes
 *   cached-nt:BYTES, cached-clwb:BYTES   ns to write so many bytes of cached lines, and fence
 *   reads:THREADS, nts:THREADS, clwbs:THREADS   GB/s of sequential accesses, with no fences
 *   circle:BYTES                         ns a line of non-temporal stores that go round a region in random order
 *   overwrite:BYTES                      ns to write the same bytes non-temporally, and fence
 *   chase:MIB, scatter:MIB               ns a random load in a region: dependent, and independent
 *   ram:MIB                              the first of those in ordinary RAM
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
#include <time.h>

#define LINE 64
#define MIB (1UL << 20)
#define MAPPED (960 * MIB)
/* What a thread streams through. No test comes back to it, so it is in no cache. */
#define STREAM (2 * MIB)
#define MAX_THREADS 16
#define LOADS 30000

enum kind { READ, NT, CLWB };

static char *memory, *next_free;
static pthread_barrier_t barrier;

static double read_clock_ns(void)
{
	struct timespec time;
	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1e9 + time.tv_nsec;
}

static char *allocate_region(size_t len)
{
	if (next_free + len > memory + MAPPED)
		errx(2, "these tests need more than %lu MiB", MAPPED / MIB);
	return (next_free += len) - len;
}

static inline void access_lines(enum kind kind, char *start, size_t len)
{
	for (char *line = start; line < start + len; line += LINE) {
		for (__m256i *half = (__m256i *)line; half < (__m256i *)(line + LINE); half++)
			if (kind == READ)
				(void)*(volatile __m256i *)half;
			else if (kind == NT)
				_mm256_stream_si256(half, _mm256_set1_epi8(0x5a));
			else
				*(volatile __m256i *)half = _mm256_set1_epi8(0x5a);
		if (kind == CLWB)
			_mm_clwb(line);
	}
}

/* Returns the ns for each piece. */
static double measure_fenced_chunks(enum kind kind, char *region, size_t region_len, size_t chunk_len, size_t chunk_count)
{
	double start = read_clock_ns();
	for (size_t done = 0; done < chunk_count; done++) {
		access_lines(kind, region + (done * chunk_len & (region_len - 1)), chunk_len);
		_mm_sfence();
	}
	return (read_clock_ns() - start) / chunk_count;
}

static double measure_sequential(enum kind kind, size_t chunk_len)
{
	return chunk_len / measure_fenced_chunks(kind, allocate_region(STREAM), STREAM, chunk_len, STREAM / chunk_len);
}

static double measure_cached(enum kind kind, size_t chunk_len)
{
	char *region = allocate_region(STREAM);
	access_lines(READ, region, STREAM / 4);
	return measure_fenced_chunks(kind, region, STREAM, chunk_len, STREAM / 4 / chunk_len);
}

struct stream {
	pthread_t thread;
	enum kind kind;
	int cpu;
	char *region;
	double start, end;
};

static void *run_stream(void *argument)
{
	struct stream *stream = argument;
	cpu_set_t cpus;
	CPU_ZERO(&cpus);
	CPU_SET(stream->cpu, &cpus);
	if (sched_setaffinity(0, sizeof cpus, &cpus))
		errx(2, "the guest needs a vCPU for each thread");
	pthread_barrier_wait(&barrier);
	stream->start = read_clock_ns();
	access_lines(stream->kind, stream->region, STREAM);
	_mm_sfence();
	stream->end = read_clock_ns();
	return NULL;
}

static double measure_streams(enum kind kind, size_t threads)
{
	struct stream workers[MAX_THREADS];
	double start = 1e30, end = 0;
	if (threads > MAX_THREADS)
		errx(2, "at most %d threads", MAX_THREADS);
	pthread_barrier_init(&barrier, NULL, threads);
	for (size_t i = 0; i < threads; i++) {
		workers[i] = (struct stream){ .kind = kind, .cpu = i, .region = allocate_region(STREAM) };
		if (pthread_create(&workers[i].thread, NULL, run_stream, &workers[i]))
			errx(1, "cannot start a thread");
	}
	for (size_t i = 0; i < threads; i++) {
		pthread_join(workers[i].thread, NULL);
		start = workers[i].start < start ? workers[i].start : start;
		end = workers[i].end > end ? workers[i].end : end;
	}
	return threads * STREAM / (end - start);
}

/* Over a power of two of steps, it gives each of as many lines once. */
static inline size_t get_scattered_offset(size_t step, size_t len)
{
	return step * (step + 1) / 2 * 0x9e3779b1 * LINE & (len - 1);
}

static double measure_cyclic_stores(enum kind kind, size_t len)
{
	char *region = allocate_region(STREAM);
	double start = read_clock_ns();
	for (size_t step = 0; step < LOADS; step++)
		access_lines(kind, region + get_scattered_offset(step & (len / LINE - 1), len), LINE);
	_mm_sfence();
	return (read_clock_ns() - start) / LOADS;
}

static double measure_overwrites(enum kind kind, size_t len)
{
	return measure_fenced_chunks(kind, allocate_region(STREAM), len, len, 2000);
}

static double measure_loads(char *region, size_t len, int is_chained)
{
	double start = 0;
	uint64_t zero = 0;
	/* The first half fills the module's own buffers. */
	for (size_t step = 0; step < 2 * LOADS; step++) {
		if (step == LOADS)
			start = read_clock_ns();
		uint64_t word = *(volatile uint64_t *)(region + get_scattered_offset(step, len) + zero);
		if (is_chained) {
			__asm__("and $0, %0" : "+r"(word));
			zero = word;
		}
	}
	return (read_clock_ns() - start) / LOADS;
}

static double measure_far_loads(enum kind kind, size_t mib)
{
	return measure_loads(allocate_region(mib * MIB), mib * MIB, kind == READ);
}

static double measure_ram_loads(enum kind kind, size_t mib)
{
	int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE;
	char *region = mmap(NULL, 2 * mib * MIB, PROT_READ | PROT_WRITE, flags, -1, 0);
	if (region == MAP_FAILED)
		err(1, "mmap");
	/* Clearing the second half has pushed the first out of the caches. */
	return measure_loads(region, mib * MIB, kind == READ);
}

int main(int argc, char **argv)
{
	static const struct { const char *name; double (*run)(enum kind, size_t); enum kind kind; } tests[] = {
		{ "nt:", measure_sequential, NT }, { "clwb:", measure_sequential, CLWB },
		{ "cached-nt:", measure_cached, NT }, { "cached-clwb:", measure_cached, CLWB },
		{ "reads:", measure_streams, READ }, { "nts:", measure_streams, NT }, { "clwbs:", measure_streams, CLWB },
		{ "circle:", measure_cyclic_stores, NT }, { "overwrite:", measure_overwrites, NT },
		{ "chase:", measure_far_loads, READ }, { "scatter:", measure_far_loads, NT }, { "ram:", measure_ram_loads, READ },
	};
	const size_t count = sizeof tests / sizeof *tests;
	int fd = open("/dev/dax0.0", O_RDWR);
	next_free = memory = mmap(NULL, MAPPED, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (memory == MAP_FAILED)
		err(1, "/dev/dax0.0");
	for (size_t at = 0; at < MAPPED; at += 2 * MIB) {
		((volatile char *)memory)[at] = 0;
		_mm_clflushopt(memory + at);
	}
	for (int at = 1; at < argc; at++) {
		size_t i = 0;
		while (i < count && strncmp(argv[at], tests[i].name, strlen(tests[i].name)))
			i++;
		size_t number = i < count ? strtoul(argv[at] + strlen(tests[i].name), NULL, 10) : 0;
		if (!number || number & (number - 1))
			errx(2, "%s: expected a test and a power of two", argv[at]);
		printf("%s %.4g\n", argv[at], tests[i].run(tests[i].kind, number));
	}
	return 0;
}
