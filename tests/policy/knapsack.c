/* The solver against GLPK, on seeded instances shaped like the analytical model's. */
#include "policy/papers/knapsack.h"

#include <glpk.h>
#include <math.h>
#include <stdlib.h>

#include "world.h"

struct sums {
    double weight, loss;
};

/* Hotness spans up to three decades, and some items have the same. */
static struct knapsack invent(size_t items, unsigned options, double alpha, uint64_t seed)
{
    struct knapsack_option *table = must_allocate(items * options * sizeof(*table));
    double decades = 3 * random_share(&seed);
    double cost[MAX_TIERS] = {1};
    double latency[MAX_TIERS] = {0};
    double cheapest = 1;
    double pages_in_all = 0;

    for (unsigned option = 1; option < options; option++) {
        cost[option] = 0.05 + 0.6 * random_share(&seed);
        latency[option] = (1 + random_share(&seed)) / cost[option];
        cheapest = fmin(cheapest, cost[option]);
    }
    for (size_t item = 0; item < items; item++) {
        double pages =
            random_next(&seed) % 4 ? CHUNK_PAGES : 1 + (double)(random_next(&seed) % 511);
        double hotness = random_next(&seed) % 4 ? pow(10, decades * random_share(&seed)) : 1;

        for (unsigned option = 0; option < options; option++)
            table[item * options + option] = (struct knapsack_option){
                (float)(pages * cost[option]), (float)(hotness * latency[option])};
        pages_in_all += pages;
    }
    return (struct knapsack){table, items, options,
                             pages_in_all * (cheapest + alpha * (1 - cheapest))};
}

static struct sums solve(const struct knapsack *problem)
{
    void *scratch = must_allocate(knapsack_scratch_bytes(problem));
    uint8_t *choices = must_allocate(problem->items);
    struct sums sums = {0};

    knapsack_solve(problem, scratch, choices);
    for (size_t item = 0; item < problem->items; item++) {
        assert_true(choices[item] < problem->options);
        sums.weight += problem->table[item * problem->options + choices[item]].weight;
        sums.loss += problem->table[item * problem->options + choices[item]].loss;
    }
    free(choices);
    free(scratch);
    return sums;
}

/* The optimum, or with `relaxed` a bound below it, which GLPK finds for far larger instances. */
static double glpk_least_loss(const struct knapsack *problem, bool relaxed)
{
    glp_prob *program = glp_create_prob();
    int weight_row = (int)problem->items + 1;
    glp_iocp terms;
    double loss;

    glp_add_rows(program, weight_row);
    glp_set_row_bnds(program, weight_row, GLP_UP, 0, problem->capacity);
    for (int item = 0; item < (int)problem->items; item++) {
        glp_set_row_bnds(program, item + 1, GLP_FX, 1, 1);
        for (unsigned at = 0; at < problem->options; at++) {
            const struct knapsack_option *option =
                &problem->table[(size_t)item * problem->options + at];
            int column = glp_add_cols(program, 1);

            glp_set_col_bnds(program, column, GLP_DB, 0, 1);
            glp_set_col_kind(program, column, relaxed ? GLP_CV : GLP_IV);
            glp_set_obj_coef(program, column, option->loss);
            glp_set_mat_col(program, column, 2, (int[]){0, item + 1, weight_row},
                            (double[]){0, 1, option->weight});
        }
    }
    glp_init_iocp(&terms);
    terms.presolve = GLP_ON;
    terms.msg_lev = GLP_MSG_OFF;
    assert_int_equal(glp_intopt(program, &terms), 0);
    assert_int_equal(glp_mip_status(program), GLP_OPT);
    loss = glp_mip_obj_val(program);
    glp_delete_prob(program);
    return loss;
}

static void the_loss_is_within_1_percent_of_the_optimum(void **state)
{
    (void)state;
    for (unsigned seed = 0; seed < 27; seed++) {
        struct knapsack problem = invent(512, 2 + seed / 9 * 3, 0.1 * (1 + seed % 9), seed);
        double least_loss = glpk_least_loss(&problem, true);
        struct sums sums = solve(&problem);

        assert_between(sums.weight, 0, problem.capacity * (1 + 1e-6));
        assert_between(sums.loss / least_loss, 0.9999, 1.01);
        free((void *)problem.table);
    }
    glp_free_env();
}

static void on_few_items_the_loss_is_within_one_step_of_the_optimum(void **state)
{
    (void)state;
    for (unsigned seed = 0; seed < 45; seed++) {
        struct knapsack problem = invent(12, 2 + seed / 9, 0.1 * (1 + seed % 9), seed);
        double least_loss = glpk_least_loss(&problem, false);
        struct sums sums = solve(&problem);
        double step = 0;

        for (size_t at = 0; at < problem.items * problem.options; at++)
            step = fmax(step, problem.table[at].loss);
        assert_between(sums.weight, 0, problem.capacity * (1 + 1e-6));
        assert_between(sums.loss, least_loss * 0.9999, least_loss + step);
        free((void *)problem.table);
    }
    glp_free_env();
}

static void a_large_instance_fills_its_capacity(void **state)
{
    struct knapsack problem = invent(100000, MAX_TIERS, 0.5, 1);

    (void)state;
    assert_between(solve(&problem).weight, problem.capacity - 2 * CHUNK_PAGES,
                   problem.capacity + 1);
    free((void *)problem.table);
}

static void the_edges_are_handled(void **state)
{
    static const struct knapsack_option table[] = {{4, 0}, {INFINITY, 0}, {1, 9},
                                                   {4, 0}, {2, 0},        {2, 5}};
    struct knapsack problem = {table, 2, 3, 0};

    (void)state;
    assert_between(solve(&problem).weight, 3, 3);
    assert_between(solve(&problem).loss, 9, 9);
    problem.capacity = 100;
    assert_between(solve(&problem).weight, 6, 6);
    assert_between(solve(&problem).loss, 0, 0);
    problem.items = 0;
    assert_between(solve(&problem).weight, 0, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_loss_is_within_1_percent_of_the_optimum),
        cmocka_unit_test(on_few_items_the_loss_is_within_one_step_of_the_optimum),
        cmocka_unit_test(a_large_instance_fills_its_capacity),
        cmocka_unit_test(the_edges_are_handled),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
