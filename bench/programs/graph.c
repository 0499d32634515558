/*
 * Breadth-first search or PageRank on a generated R-MAT graph of 2^SCALE vertices. It knows nothing
 * of libtier, and prints a checksum of its answer.
 *
 *     graph bfs|pagerank SCALE ROUNDS [trials]
 *
 * With `trials` it takes commands instead. `run MS` repeats those rounds for at least that long.
 */
#include <assert.h>
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common.h"

#define EDGES_PER_VERTEX 16
#define MAX_SCALE 26

struct edge {
    uint32_t from, to;
};

/* The edges of vertex v are targets[starts[v]] up to targets[starts[v + 1]]. */
struct graph {
    uint32_t vertices, *starts, *targets;
};

/* Graph500's shares for the four quadrants, 57%, 19%, 19% and 5%, in 256ths. */
static struct edge random_edge(uint64_t *seed, unsigned scale)
{
    struct edge edge = {0};
    uint64_t bits = 0;

    for (unsigned level = 0; level < scale; level++, bits >>= 8) {
        unsigned quadrant;

        if (level % 8 == 0)
            bits = random_next(seed);
        quadrant = ((bits & 255) >= 146) + ((bits & 255) >= 195) + ((bits & 255) >= 243);
        edge = (struct edge){edge.from * 2 + quadrant / 2, edge.to * 2 + quadrant % 2};
    }
    return edge;
}

/* The list of edges is freed: left to go cold, it would pass for a saving. */
static struct graph generate(unsigned scale)
{
    struct graph graph = {.vertices = 1U << scale};
    size_t count = (size_t)graph.vertices * EDGES_PER_VERTEX;
    struct edge *edges = checked(calloc(count, sizeof(*edges)));
    uint64_t seed = 1;

    graph.starts = checked(calloc(graph.vertices + 1, sizeof(*graph.starts)));
    graph.targets = checked(calloc(count, sizeof(*graph.targets)));
    for (size_t i = 0; i < count; i++)
        edges[i] = random_edge(&seed, scale);
    for (size_t i = 0; i < count; i++)
        graph.starts[edges[i].from]++;
    for (uint32_t v = 0; v < graph.vertices; v++)
        graph.starts[v + 1] += graph.starts[v];
    for (size_t i = 0; i < count; i++)
        graph.targets[--graph.starts[edges[i].from]] = edges[i].to;
    free(edges);
    assert(graph.vertices > 0);
    return graph;
}

static uint64_t checksum(uint64_t sum, const void *words, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        uint32_t word;

        memcpy(&word, (const char *)words + i * sizeof(word), sizeof(word));
        sum = sum * 1000003 + word;
    }
    return sum;
}

static uint64_t bfs(const struct graph *graph, uint64_t rounds)
{
    uint32_t *depths = checked(calloc(graph->vertices, sizeof(*depths)));
    uint32_t *queue = checked(calloc(graph->vertices, sizeof(*queue)));
    uint64_t sum = 0;

    for (uint64_t round = 0; round < rounds; round++) {
        uint32_t queued = 1;

        memset(depths, 0, graph->vertices * sizeof(*depths));
        queue[0] = (uint32_t)(round % graph->vertices);
        depths[queue[0]] = 1;
        for (uint32_t next = 0; next < queued; next++) {
            uint32_t from = queue[next];

            for (uint32_t i = graph->starts[from]; i < graph->starts[from + 1]; i++) {
                if (!depths[graph->targets[i]]) {
                    depths[graph->targets[i]] = depths[from] + 1;
                    queue[queued++] = graph->targets[i];
                }
            }
        }
        sum = checksum(sum, depths, graph->vertices);
    }
    free(depths);
    free(queue);
    return sum;
}

static uint64_t pagerank(const struct graph *graph, uint64_t rounds)
{
    const float damping = 0.85F;
    float *ranks = checked(calloc(graph->vertices, sizeof(*ranks)));
    float *received = checked(calloc(graph->vertices, sizeof(*received)));
    uint64_t sum;

    for (uint64_t round = 0; round < rounds; round++) {
        for (uint32_t v = 0; v < graph->vertices; v++) {
            ranks[v] = 1 - damping + damping * received[v];
            received[v] = 0;
        }
        for (uint32_t v = 0; v < graph->vertices; v++) {
            uint32_t first = graph->starts[v], end = graph->starts[v + 1];
            float share = first < end ? ranks[v] / (float)(end - first) : 0;

            for (uint32_t i = first; i < end; i++)
                received[graph->targets[i]] += share;
        }
    }
    sum = checksum(0, received, graph->vertices);
    free(ranks);
    free(received);
    return sum;
}

static uint64_t (*algorithm)(const struct graph *graph, uint64_t rounds);
static struct graph subject;
static uint64_t trial_rounds;

static void run_trials(char **arguments)
{
    uint64_t start_ns = now_ns(), end_ns = start_ns + parse_count(arguments[0]) * NS_PER_MS;
    uint64_t sum = algorithm(&subject, trial_rounds), trials = 1;

    for (; now_ns() < end_ns; trials++)
        if (algorithm(&subject, trial_rounds) != sum)
            errx(1, "two trials gave different answers");
    printf("{\"operations\": %" PRIu64 ", \"ns\": %" PRIu64 ", \"checksum\": %" PRIu64 "}\n",
           trials, now_ns() - start_ns, sum);
}

int main(int argc, char **argv)
{
    static const struct command commands[] = {{"run", 1, run_trials}, {0}};
    bool takes_commands = argc == 5 && !strcmp(argv[4], "trials");

    if (argc != 4 + takes_commands || (strcmp(argv[1], "bfs") && strcmp(argv[1], "pagerank")) ||
        parse_count(argv[2]) > MAX_SCALE)
        errx(2, "usage: graph bfs|pagerank SCALE ROUNDS [trials], with SCALE at most %d",
             MAX_SCALE);
    algorithm = strcmp(argv[1], "bfs") ? pagerank : bfs;
    subject = generate((unsigned)parse_count(argv[2]));
    trial_rounds = parse_count(argv[3]);
    if (takes_commands)
        run_commands(commands, argv + argc);
    else
        printf("{\"checksum\": %" PRIu64 "}\n", algorithm(&subject, trial_rounds));
    free(subject.starts);
    free(subject.targets);
    return 0;
}
