/*
 * Has a device write far memory: reads SOURCE straight into a mapping of TARGET, again and again.
 *
 * Usage: dma SOURCE TARGET LENGTH PASS_COUNT
 *
 * A block device is read with O_DIRECT. The statistics are reset before the first pass.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "pcmdimm.h"

#define MAPPING_ALIGNMENT (2 << 20)

int main(int argc, char **argv)
{
	if (argc != 5)
		errx(2, "usage: dma SOURCE TARGET LENGTH PASS_COUNT");
	int source = open(argv[1], O_RDONLY | (strncmp(argv[1], "/dev/", 5) ? 0 : O_DIRECT));
	int target = open(argv[2], O_RDWR);
	ssize_t length = atol(argv[3]);
	size_t mapping_length = (length + MAPPING_ALIGNMENT - 1) / MAPPING_ALIGNMENT * MAPPING_ALIGNMENT;
	if (source < 0 || target < 0)
		err(1, "%s", argv[source < 0 ? 1 : 2]);
	char *mapping = mmap(NULL, mapping_length, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, target, 0);
	if (mapping == MAP_FAILED)
		err(1, "mmap");
	pcmdimm_reset_stats();
	for (int pass = 0; pass < atoi(argv[4]); pass++)
		if (pread(source, mapping, length, 0) != length)
			err(1, "%s", argv[1]);
	return 0;
}
