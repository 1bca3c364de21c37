/*
 * A libpmemobj transaction moves money to an account that it never added. That store is neither
 * undone if the transaction is cut short, nor flushed when it commits.
 */
#include "accounts.h"

static void operate(void *data, unsigned number)
{
	struct accounts *accounts = data;
	TX_BEGIN(pmemobj_pool_by_ptr(accounts)) {
		TX_ADD_FIELD_DIRECT(accounts, from);
		accounts->from -= AMOUNT;
#ifdef FIXED
		TX_ADD_FIELD_DIRECT(accounts, to);
#endif
		accounts->to += AMOUNT;
	} TX_ONABORT {
		errx(2, "transfer %u: %s", number, pmemobj_errormsg());
	} TX_END
}
