/*
 * Functions whose costs are known beforehand, in two threads and two processes.
 *
 * Usage: known FILE
 *
 * It resets the statistics once the file is made, and prints the module's figures for the phase "loads".
 */
#include <err.h>
#include <fcntl.h>
#include <immintrin.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "pcmdimm.h"

#define MIB ((size_t)1 << 20)
#define SIZE (16 * MIB)
#define OWN __attribute__((noipa))

void chase_in_library(volatile char *memory, size_t loads);

OWN void chase(volatile char *memory, size_t loads)
{
	for (size_t at = 0; loads--;)
		at += 4096 + 64 + memory[at];
}

OWN void persist(volatile char *memory, size_t lines)
{
	for (size_t line = 0; line < lines; line++) {
		memory[64 * line] = 1;
		_mm_clwb((void *)&memory[64 * line]);
		_mm_sfence();
	}
}

/* A line's stores have no branch between them, at which an interrupt could send half of it. */
OWN void stream(char *memory, size_t lines)
{
	for (size_t line = 0; line < lines; line++) {
#pragma GCC unroll 4
		for (size_t part = 0; part < 4; part++)
			_mm_stream_si128((__m128i *)memory + 4 * line + part, _mm_set1_epi8(1));
		_mm_sfence();
	}
}

OWN void flush_again(char *memory, size_t lines)
{
	for (size_t line = 0; line < lines; line++)
		_mm_clwb(&memory[64 * line]);
	_mm_sfence();
}

OWN void fence_again(size_t times)
{
	while (times--)
		_mm_sfence();
}

/* Its lines stay in the cache until the end. */
OWN void scribble(volatile char *memory, size_t lines)
{
	for (size_t line = 0; line < lines; line++)
		memory[64 * line] = 1;
}

OWN void overwrite(volatile char *memory, size_t lines)
{
	for (size_t line = 0; line < lines; line++)
		memory[64 * line + 1] = 2;
}

OWN void *in_thread(void *memory)
{
	persist(memory, 300);
	flush_again(memory, 120);
	fence_again(70);
	return NULL;
}

OWN void in_child(char *memory)
{
	stream(memory, 500);
	scribble(memory + MIB, 100);
}

int main(int argc, char **argv)
{
	int file = argc == 2 ? open(argv[1], O_RDWR | O_CREAT | O_TRUNC, 0644) : -1;
	if (file < 0 || ftruncate(file, SIZE))
		errx(2, "usage: known FILE");
	char *memory = mmap(NULL, SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	if (memory == MAP_FAILED)
		err(2, "%s", argv[1]);
	for (size_t at = 0; at < SIZE; at += 4096)
		_mm_stream_si32((int *)&memory[at], 0);
	fsync(file);

	struct pcmdimm_figures before, after;
	if (pcmdimm_reset_stats() || pcmdimm_phase("loads") || pcmdimm_read(&before))
		errx(2, "no module answers");
	chase(memory, 1500);
	chase_in_library(memory + 8 * MIB, 500);
	pcmdimm_read(&after);

	pcmdimm_phase("stores");
	pthread_t thread;
	if (fork() == 0) {
		in_child(memory + 12 * MIB);
		_exit(0);
	}
	wait(NULL);
	if (pthread_create(&thread, NULL, in_thread, memory + 14 * MIB) || pthread_join(thread, NULL))
		errx(2, "no second thread");
	overwrite(memory + 13 * MIB, 40);
	pcmdimm_phase("end");
	printf("%" PRIu64 " ns, %" PRIu64 " bytes read\n", after.elapsed_ns - before.elapsed_ns,
	       after.bytes_read - before.bytes_read);
	return 0;
}
