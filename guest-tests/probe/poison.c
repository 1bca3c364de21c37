/*
 * Meets the lost lines of a file or a DAX device through a mapping.
 *
 * Usage: poison JOB PATH BYTES
 *
 *   find    Loads each line, and prints the offset of the first that gives SIGBUS, or "none".
 *           Each value goes straight to the second word, which must never get a lost line's.
 *   stream  Overwrites each line with non-temporal stores of 0x55.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <immintrin.h>
#include <setjmp.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define WORDS_IN_LINE 8

static sigjmp_buf caught;
static volatile size_t at;

static void handle_sigbus(int signal)
{
	siglongjmp(caught, signal);
}

static void find(volatile uint64_t *words, size_t count)
{
	signal(SIGBUS, handle_sigbus);
	if (sigsetjmp(caught, 1)) {
		if (at && words[1] != words[at - WORDS_IN_LINE])
			errx(1, "the store after the load has run");
		printf("%zu\n", at * sizeof *words);
		return;
	}
	for (at = 0; at < count; at += WORDS_IN_LINE)
		words[1] = words[at];
	puts("none");
}

int main(int argc, char **argv)
{
	if (argc != 4)
		errx(2, "usage: %s find|stream PATH BYTES", argv[0]);
	size_t size = strtoul(argv[3], NULL, 0);
	uint64_t *words = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[2], O_RDWR), 0);
	if (words == MAP_FAILED)
		err(2, "%s", argv[2]);
	if (!strcmp(argv[1], "find")) {
		find(words, size / sizeof *words);
		return 0;
	}
	for (size_t index = 0; index < size / sizeof *words; index += 2)
		_mm_stream_si128((void *)&words[index], _mm_set1_epi8(0x55));
	_mm_sfence();
	return 0;
}
