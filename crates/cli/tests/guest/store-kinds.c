/*
 * Writes one page of a DAX file in each of several ways, without making it durable.
 *
 * Usage: store-kinds setup|run|stream FILE
 *
 * Run it in a shared directory, with its own source there as the input of the reads.
 */
#define _GNU_SOURCE
#include <asm/prctl.h>
#include <err.h>
#include <fcntl.h>
#include <immintrin.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE_SIZE = 4096, PAGE_COUNT = 9, READ_LENGTH = 2048 };

static _Alignas(PAGE_SIZE) volatile char global_page[PAGE_SIZE];
static int file;

static void expect(int condition, const char *operation)
{
	if (!condition)
		err(2, "%s", operation);
}

static char *map_page(int index, volatile void *address)
{
	int flags = MAP_SHARED_VALIDATE | MAP_SYNC | (address ? MAP_FIXED : 0);
	char *page = mmap((void *)address, PAGE_SIZE, PROT_READ | PROT_WRITE, flags, file, index * PAGE_SIZE);
	expect(page != MAP_FAILED, "mmap");
	return page;
}

/* Correct: the child has no page table entry for the line, so its flush takes a page fault. */
static void flush_in_child(volatile char *page)
{
	*page = 1;
	if (!fork()) {
		_mm_clwb((void *)page);
		_mm_sfence();
		_exit(0);
	}
	int status;
	expect(wait(&status) > 0 && status == 0, "the child's flush");
}

/* Overwrites the first page, which `setup` has filled with 'o', with two lines of 'n'. */
static void overwrite_with_sendfile(void)
{
	char lines[128];
	int source = memfd_create("source", 0);
	memset(lines, 'n', sizeof lines);
	expect(pwrite(source, lines, sizeof lines, 0) == sizeof lines, "pwrite");
	expect(sendfile(file, source, NULL, sizeof lines) == sizeof lines && !fsync(file), "sendfile");
}

static void store_without_flushes(void)
{
	int input = open("store-kinds.c", O_RDONLY);
	map_page(2, global_page);
	global_page[0] = 1; /* not durable: relative to RIP */

	expect(!syscall(SYS_arch_prctl, ARCH_SET_GS, map_page(3, NULL)), "arch_prctl");
	__asm__ volatile("movb $1, %%gs:0" ::: "memory"); /* not durable: relative to a segment */

	char *stack = map_page(4, NULL) + PAGE_SIZE;
	__asm__ volatile("xchg %0, %%rsp; push $1; xchg %0, %%rsp" : "+r"(stack)::"memory"); /* not durable: pushed */

	_fxsave(map_page(5, NULL)); /* not durable: stored by a helper of QEMU */
	expect(getrandom(map_page(6, NULL), 16, 0) == 16, "getrandom"); /* not durable: copied by the kernel */
	expect(read(input, map_page(7, NULL), READ_LENGTH) == READ_LENGTH, "read"); /* not durable: DMA */
	expect(pread(input, map_page(8, NULL), READ_LENGTH, 0) == READ_LENGTH, "pread"); /* not durable: DMA */
}

int main(int argument_count, char **arguments)
{
	expect(argument_count == 3, "usage: store-kinds setup|run|stream FILE");
	file = open(arguments[2], O_RDWR | O_CREAT, 0644);
	if (!strcmp(arguments[1], "setup")) {
		static char contents[PAGE_COUNT * PAGE_SIZE];
		memset(contents, 'o', PAGE_SIZE);
		expect(write(file, contents, sizeof contents) == sizeof contents, "write");
	} else if (!strcmp(arguments[1], "run")) {
		overwrite_with_sendfile();
		flush_in_child(map_page(1, NULL));
		store_without_flushes();
	} else {
		_mm_stream_si32((int *)map_page(1, NULL), 1); /* never fenced */
		/* The C library's exit has locked instructions, which are fences. */
		__asm__ volatile("syscall" : : "a"(SYS_exit_group), "D"(0) : "memory");
	}
	return 0;
}
