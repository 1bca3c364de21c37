/*
 * Two bugs of one kind: a transaction changes an account, and adds it only then. All is flushed when
 * it commits, but what is rolled back is the new value. The second bug is only in the last transfer.
 */
#include "accounts.h"

static void transfer(volatile struct accounts *accounts)
{
#ifdef FIXED
	TX_ADD_DIRECT((struct accounts *)accounts);
#endif
	accounts->from -= AMOUNT;
	TX_ADD_DIRECT((struct accounts *)accounts);
	accounts->to += AMOUNT;
}

static void transfer_last(volatile struct accounts *accounts)
{
#ifdef FIXED
	TX_ADD_DIRECT((struct accounts *)accounts);
#endif
	accounts->to = accounts->to + AMOUNT;
	TX_ADD_DIRECT((struct accounts *)accounts);
	accounts->from = accounts->from - AMOUNT;
}

static void operate(void *data, unsigned number)
{
	TX_BEGIN(pmemobj_pool_by_ptr(data)) {
		(number + 1 < OPERATIONS ? transfer : transfer_last)(data);
	} TX_ONABORT {
		errx(2, "transfer %u: %s", number, pmemobj_errormsg());
	} TX_END
}
