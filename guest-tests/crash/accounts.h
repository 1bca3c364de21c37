/* Two accounts in a libpmemobj pool, between which each operation moves money. */
#include <libpmemobj.h>

#include "workload.h"

#define LAYOUT "accounts"
#define AMOUNT 10

struct accounts {
	int64_t from;
	/* A commit flushes whole lines, so a neighbour of `from` would be saved by luck. */
	char padding[128];
	int64_t to;
};

static struct accounts *root_of(PMEMobjpool *pool, const char *path)
{
	void *root = pool ? pmemobj_direct(pmemobj_root(pool, sizeof(struct accounts))) : NULL;
	if (!root)
		errx(1, "%s: %s", path, pmemobj_errormsg());
	return root;
}

static void create(const char *path)
{
	PMEMobjpool *pool = pmemobj_create(path, LAYOUT, PMEMOBJ_MIN_POOL, 0644);
	root_of(pool, path);
	pmemobj_close(pool);
}

/* Opening the pool rolls back a transaction that was cut short. */
static void *open_data(const char *path)
{
	return root_of(pmemobj_open(path, LAYOUT), path);
}

static void check(void *data, unsigned finished)
{
	struct accounts *accounts = data;
	if (accounts->from + accounts->to != 0)
		errx(1, "%ld left one account, but %ld reached the other", -accounts->from, accounts->to);
	if (accounts->to < finished * AMOUNT)
		errx(1, "only %ld of %u acknowledged transfers are there", accounts->to / AMOUNT, finished);
}
