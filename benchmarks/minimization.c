/* The yardstick: two-arm minimization over factors of 2, 3 and 4 levels, 500 patients a trial.
   Prints the CPU nanoseconds per patient, and the mean final imbalance to show that the work was done. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { TRIALS = 20000, PATIENTS = 500, FACTORS = 3 };

static uint64_t state = 88172645463325252u;

static double uniform(void) {
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return (state >> 11) * 0x1p-53;
}

int main(void) {
    const int levels[FACTORS] = {2, 3, 4};
    long imbalance = 0;
    clock_t start = clock();
    for (int trial = 0; trial < TRIALS; trial++) {
        int lead[FACTORS][4] = {{0}}, overall = 0;
        for (int patient = 0; patient < PATIENTS; patient++) {
            int level[FACTORS], score = 0;
            for (int factor = 0; factor < FACTORS; factor++) {
                level[factor] = (int)(uniform() * levels[factor]);
                score += lead[factor][level[factor]];
            }
            double first = score < 0 ? 0.85 : score > 0 ? 0.15 : 0.5;
            int step = uniform() < first ? 1 : -1;
            for (int factor = 0; factor < FACTORS; factor++) lead[factor][level[factor]] += step;
            overall += step;
        }
        imbalance += abs(overall);
    }
    double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
    printf("%f %f\n", seconds * 1e9 / TRIALS / PATIENTS, (double)imbalance / TRIALS);
}
