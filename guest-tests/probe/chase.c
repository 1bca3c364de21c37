/*
 * Prints the nanoseconds for a load, of a chain that goes at random through malloc's memory.
 *
 * Usage: chase MIB
 * It knows nothing of far memory.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define LOADS 20000

struct node {
	struct node *volatile next;
	/* So far apart, and in no order, they defeat the prefetchers. */
	char padding[248];
};

static double read_clock_ns(void)
{
	struct timespec time;
	clock_gettime(CLOCK_MONOTONIC, &time);
	return 1e9 * time.tv_sec + time.tv_nsec;
}

static struct node *follow_pointers(struct node *node, size_t loads)
{
	while (loads--)
		node = node->next;
	return node;
}

int main(int argc, char **argv)
{
	size_t count = (argc == 2 ? strtoul(argv[1], NULL, 10) << 20 : 0) / sizeof(struct node);
	struct node *nodes = count ? malloc(count * sizeof *nodes) : NULL;
	if (!nodes)
		errx(2, "usage: %s MIB", argv[0]);
	/* Sattolo's shuffle leaves one ring. */
	for (size_t at = 0; at < count; at++) {
		size_t other = at ? random() % at : 0;
		nodes[at].next = at ? nodes[other].next : nodes;
		nodes[other].next = &nodes[at];
	}
	/* This pushes the changed lines out of the caches. */
	struct node *node = follow_pointers(nodes, count);
	double start = read_clock_ns();
	follow_pointers(node, LOADS);
	printf("chase %.2f\n", (read_clock_ns() - start) / LOADS);
	return 0;
}
