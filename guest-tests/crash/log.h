/* An append-only log in a mapped file, for the programs that flush for themselves. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <immintrin.h>
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>

#include "workload.h"

/* `volatile` keeps the compiler from merging or reordering the stores. */
struct record {
	_Alignas(64) volatile uint64_t value;
	volatile uint64_t is_valid;
};

struct log {
	_Alignas(64) volatile uint64_t length;
	struct record records[OPERATIONS];
};

static uint64_t value_of(unsigned number)
{
	return 1000 + number;
}

static void flush(volatile void *address)
{
	_mm_clwb((void *)address);
}

static void create(const char *path)
{
	int file = open(path, O_RDWR | O_CREAT | O_TRUNC, 0644);
	if (file < 0 || ftruncate(file, sizeof(struct log)))
		err(2, "%s", path);
}

/* With MAP_SYNC the file system makes its own records durable, and a flush is all that is left. */
static void *open_data(const char *path)
{
	int flags = MAP_SHARED_VALIDATE | MAP_SYNC;
	int file = open(path, O_RDWR);
	void *log = mmap(NULL, sizeof(struct log), PROT_READ | PROT_WRITE, flags, file, 0);
	/* A checker on the host has an ordinary file. */
	if (log == MAP_FAILED && errno == EOPNOTSUPP && getenv("PCMDIMM_PROGRESS"))
		log = mmap(NULL, sizeof(struct log), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	if (log == MAP_FAILED)
		err(2, "%s", path);
	return log;
}

/* A record counts once `length` takes it in, or once it is marked valid. */
static void check(void *data, unsigned finished)
{
	struct log *log = data;
#ifdef RECOVER
	RECOVER(log);
#endif
	for (unsigned number = 0; number < OPERATIONS; number++) {
		struct record *record = &log->records[number];
		int counts = number < log->length || record->is_valid;
		if (counts && record->value != value_of(number))
			errx(1, "record %u is in the log, but its value is not", number);
		if (!counts && number < finished)
			errx(1, "record %u was acknowledged, but is not in the log", number);
	}
}
