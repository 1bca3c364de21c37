/*
 * Writes one mark in each way that x86 offers, to see which survive a power cut.
 *
 * Usage: rules write FILE DISK, and after the cut: rules read FILE
 *
 * FILE is on a DAX mount. DISK is overwritten, and is the source of a DMA. Reading prints each
 * way's name and "kept" or "lost".
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <immintrin.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE 4096
/* Each way has two pages. The rest of the file is there to be read, which evicts lines. */
#define SLOT (2 * PAGE)
#define SIZE (4 << 20)
#define MARK 0x1122334455667788

static int file, disk;
static char *memory;

static void store(void *at)
{
	*(volatile uint64_t *)at = MARK;
}

static void persist(void *at)
{
	_mm_clwb(at);
	_mm_sfence();
}

static char *map_slot(void *where, const char *slot, int flags)
{
	char *mapped = mmap(where, SLOT, PROT_READ | PROT_WRITE, flags, file, slot - memory);
	if (mapped == MAP_FAILED)
		err(1, "mmap");
	return mapped;
}

static void clwb(char *at)
{
	store(at);
	persist(at);
}

static void clflushopt(char *at)
{
	store(at);
	_mm_clflushopt(at);
	_mm_mfence();
}

static void clflush(char *at)
{
	store(at);
	_mm_clflush(at);
}

static void movnti(char *at)
{
	_mm_stream_si64((long long *)at, MARK);
	_mm_sfence();
}

__attribute__((target("avx"))) static void vmovntdq(char *at)
{
	_mm256_stream_si256((__m256i *)at, _mm256_set1_epi64x(MARK));
	_mm_sfence();
}

static void maskmovdqu(char *at)
{
	_mm_maskmoveu_si128(_mm_set1_epi64x(MARK), _mm_set_epi64x(0, -1), at);
	_mm_sfence();
}

static void locked_fence(char *at)
{
	static int counter;
	_mm_stream_si64((long long *)at, MARK);
	__atomic_fetch_add(&counter, 1, __ATOMIC_SEQ_CST);
}

static void atomic(char *at)
{
	__atomic_exchange_n((uint64_t *)at, MARK, __ATOMIC_SEQ_CST);
	persist(at);
}

static void rep_movsb(char *at)
{
	const uint64_t mark = MARK, *from = &mark;
	size_t len = sizeof mark;
	char *to = at;
	__asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(len) : "m"(mark) : "memory");
	persist(at);
}

static void across_pages(char *at)
{
	store(at);
	_mm_clwb(at);
	persist(at + 7);
}

static void evicted(char *at)
{
	store(at);
	for (size_t other = SIZE / 2; other < SIZE; other += 64)
		(void)((volatile char *)memory)[other];
	persist(at);
}

static void alias(char *at)
{
	char *other = map_slot(NULL, at, MAP_SHARED_VALIDATE | MAP_SYNC);
	store(at);
	persist(other);
}

/* The child has no page table entry for the line, so its flush takes a page fault. */
static void flush_in_child(char *at)
{
	store(at);
	if (!fork()) {
		persist(at);
		_exit(0);
	}
	wait(NULL);
}

static void remapped(char *at)
{
	char *where = map_slot(NULL, at, MAP_PRIVATE);
	*(volatile char *)where = 1;
	clwb(map_slot(where, at, MAP_SHARED_VALIDATE | MAP_SYNC | MAP_FIXED));
}

static void dma(char *at)
{
	static _Alignas(PAGE) uint64_t sector[PAGE / 8] = { MARK };
	if (pwrite(disk, sector, PAGE, 0) != PAGE || pread(disk, at, PAGE, 0) != PAGE)
		err(1, "DMA");
	persist(at);
}

static void kernel_write(char *at)
{
	const uint64_t mark = MARK;
	if (pwrite(file, &mark, sizeof mark, at - memory) < 0 || fsync(file))
		err(1, "write");
}

static void kernel_msync(char *at)
{
	char *shared = map_slot(NULL, at, MAP_SHARED);
	store(shared);
	if (msync(shared, PAGE, MS_SYNC))
		err(1, "msync");
}

static void store_only(char *at)
{
	store(at);
	_mm_sfence();
}

static void store_after_flush(char *at)
{
	clwb(at + 8);
	store_only(at);
}

/* The syncs come first and the losers last, so that no way saves the mark of another. */
static const struct { const char *name; void (*write)(char *); size_t offset; } ways[] = {
	{ "kernel-write", kernel_write, 0 },
	{ "kernel-msync", kernel_msync, 0 },
	{ "clwb", clwb, 0 },
	{ "clflushopt", clflushopt, 0 },
	{ "movnti", movnti, 0 },
	{ "vmovntdq", vmovntdq, 0 },
	{ "maskmovdqu", maskmovdqu, 0 },
	{ "atomic", atomic, 0 },
	{ "rep-movsb", rep_movsb, 0 },
	{ "across-pages", across_pages, PAGE - 4 },
	{ "evicted", evicted, 0 },
	{ "alias", alias, 0 },
	{ "flush-in-child", flush_in_child, 0 },
	{ "remapped", remapped, 0 },
	{ "dma", dma, 0 },
	{ "clflush", clflush, 0 },
	{ "locked-fence", locked_fence, 0 },
	{ "store-only", store_only, 0 },
	{ "store-after-flush", store_after_flush, 0 },
	{ "half-flushed", clwb, 60 },
};

int main(int argc, char **argv)
{
	int writes = argc == 4 && !strcmp(argv[1], "write");
	if (!writes && (argc != 3 || strcmp(argv[1], "read")))
		errx(2, "usage: rules write FILE DISK | rules read FILE");
	if (writes && (disk = open(argv[3], O_RDWR | O_DIRECT)) < 0)
		err(1, "%s", argv[3]);
	file = open(argv[2], writes ? O_RDWR | O_CREAT : O_RDWR, 0644);
	if (file < 0 || (writes && fallocate(file, 0, 0, SIZE)))
		err(1, "%s", argv[2]);
	memory = mmap(NULL, SIZE, PROT_READ | PROT_WRITE, MAP_SHARED_VALIDATE | MAP_SYNC, file, 0);
	if (memory == MAP_FAILED || (writes && madvise(memory, SIZE, MADV_POPULATE_WRITE)))
		err(1, "cannot map %s as persistent memory", argv[2]);

	for (size_t i = 0; i < sizeof ways / sizeof *ways; i++) {
		char *at = memory + i * SLOT + ways[i].offset;
		if (writes)
			ways[i].write(at);
		else
			printf("%s %s\n", ways[i].name, *(volatile uint64_t *)at == MARK ? "kept" : "lost");
	}
	return 0;
}
