/* A base station in closed loop with `safebeam serve`. Its radio is two functions to replace:
 * `sound` estimates the channel, and `sinr` measures what each user gets.
 *
 *     station ENDPOINT SLOTS [STATION.key CONTROLLER.pub]
 */

#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

#include "link.h"

enum { REPEAT_MS = 250, MAX_SILENCES = 40, REPORT_SLOTS = 20 };

static const cell_spec SPEC = {.name = "c-station", .sinr_db = 7, .outage = 0.1,
                               .noise_power = 0.1, .error_variance = 0.002, .max_power = 10};

static double complex truth[USERS][ANTENNAS];

static double complex gaussian(double variance) {
    double radius = sqrt(-variance * log((rand() + 1.0) / (RAND_MAX + 1.0)));
    return radius * cexp(I * 2 * acos(-1) * rand() / RAND_MAX);
}

/* The channel fades by one slot; the truth is the estimate plus an error. */
static void sound(double complex H[USERS][ANTENNAS], double correlation) {
    for (int user = 0; user < USERS; user++)
        for (int antenna = 0; antenna < ANTENNAS; antenna++) {
            double complex *h = &H[user][antenna];
            *h = correlation * *h + gaussian(1 - correlation * correlation);
            truth[user][antenna] = *h + gaussian(SPEC.error_variance);
        }
}

/* y = H W s + n: nothing is conjugated. */
static double sinr(const beams *b, int user) {
    double signal = 0, disturbance = SPEC.noise_power;
    for (int beam = 0; beam < USERS; beam++) {
        double complex gain = 0;
        for (int antenna = 0; antenna < ANTENNAS; antenna++)
            gain += truth[user][antenna] * b->W[antenna][beam];
        *(beam == user ? &signal : &disturbance) += pow(cabs(gain), 2);
    }
    return signal / disturbance;
}

/* Waits for one slot's beams, repeating whatever went unanswered. A real radio would not wait:
 * it calls link_receive with a timeout of 0 once a slot, and keeps its old beams meanwhile. */
static bool exchange(link_state *link, uint64_t slot, double complex H[USERS][ANTENNAS], beams *b) {
    link_event event = LINK_SILENT;
    for (int silences = 0; silences < MAX_SILENCES && event != LINK_REFUSED;) {
        if (event == LINK_SILENT || event == LINK_WELCOMED) {
            if (link->welcomed) link_send_csi(link, slot, H);
            else link_send_hello(link);
        }
        event = link_receive(link, REPEAT_MS, b);
        if (event == LINK_BEAMS) return true;
        silences = event == LINK_SILENT ? silences + 1 : 0;
    }
    if (event != LINK_REFUSED) fputs("no answer: no controller, or the keys do not match\n", stderr);
    return false;
}

static const char *read_key(const char *path, char key[41]) {
    FILE *file = fopen(path, "r");
    if (file == NULL || fscanf(file, "%40s", key) != 1 || strlen(key) != 40) {
        fprintf(stderr, "%s: %s\n", path, file == NULL ? strerror(errno) : "not a key");
        exit(2);
    }
    fclose(file);
    return key;
}

int main(int argc, char **argv) {
    long slots = argc == 3 || argc == 5 ? atol(argv[2]) : 0;
    if (slots < 1) {
        fprintf(stderr, "usage: %s ENDPOINT SLOTS [STATION.key CONTROLLER.pub]\n", argv[0]);
        return 2;
    }
    char keys[2][41];
    link_state link;
    if (!link_open(&link, argv[1], SPEC, argc == 5 ? read_key(argv[3], keys[0]) : NULL,
                   argc == 5 ? read_key(argv[4], keys[1]) : NULL)) {
        fprintf(stderr, "%s: %s\n", argv[1], zmq_strerror(errno));
        return 2;
    }

    double complex H[USERS][ANTENNAS] = {{0}};
    unsigned promised[USERS] = {0}, outages[USERS] = {0};
    long slot, served = 0, below_target = 0;
    for (slot = 0; slot < slots; slot++) {
        beams b;
        sound(H, slot == 0 ? 0 : 0.99);
        if (!exchange(&link, (uint64_t)slot, H, &b)) break;
        for (int user = 0; user < USERS; user++) {
            bool below = 10 * log10(sinr(&b, user)) < b.sinr_db[user];
            promised[user] += b.served[user];
            outages[user] += b.served[user] && below;
            served += b.served[user];
            below_target += below;
        }
        if ((slot + 1) % REPORT_SLOTS == 0) {
            link_send_report(&link, (uint64_t)slot, promised, outages);
            memset(promised, 0, sizeof promised);
            memset(outages, 0, sizeof outages);
        }
    }
    link_close(&link);
    if (slot < slots) return 1;
    printf("{\"slots\": %ld, \"outage_target\": %g, \"outage_delivered\": %g, "
           "\"served_fraction\": %g}\n",
           slots, SPEC.outage, (double)below_target / (slots * USERS),
           (double)served / (slots * USERS));
    return 0;
}
