/* A base station in closed loop with `safebeam serve`. Its radio is two functions to replace:
 * `sound` estimates the channel, and `sinr` measures what each user gets.
 *
 *     station [OPTIONS] ENDPOINT SLOTS [STATION.key CONTROLLER.pub]
 *
 *     -s SUBBANDS  sends a band
 *     -r           asks for the most rate, and not the least power
 *     -p PERIOD    sounds only every PERIOD slots of 1 ms, and sends a request in each
 *     -k COMB      measures only one subband in COMB at a time, and says so in a mask
 *     -t ROWS      takes so many rows at a time as one terminal's antennas; needs -p
 *     -l LAYERS    lets the controller choose at most so many users
 *     -m TABLE     asks for an MCS from 64qam or 256qam, and reports blocks; needs -r
 *     -c           says that its phases are coherent
 */

#define _POSIX_C_SOURCE 200809L

#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zmq.h>

#include "link.h"

enum { REPEAT_MS = 250, MAX_SILENCES = 40, REPORT_SLOTS = 20, MAX_SUBBANDS = 4096, ROWS = 32 };

static cell_spec spec = {.name = "c-station", .sinr_db = 7, .outage = 0.1,
                         .noise_power = 0.1, .measurement_noise = 0.002, .max_power = 10};

static size_t subbands = 1, comb = 1, terminal_rows;
static uint64_t period; /* 0 for an update in every slot */
static double complex truth[MAX_SUBBANDS][USERS][ANTENNAS], estimate[MAX_SUBBANDS][USERS][ANTENNAS];
static beams band[MAX_SUBBANDS];
static bool measured[MAX_SUBBANDS];

static double complex gaussian(double variance) {
    double radius = sqrt(-variance * log((rand() + 1.0) / (RAND_MAX + 1.0)));
    return radius * cexp(I * 2 * acos(-1) * rand() / RAND_MAX);
}

/* The channel fades by one slot; the estimate is the truth plus noise, where it is measured. */
static void sound(uint64_t slot) {
    double correlation = slot == 0 ? 0 : 0.99;
    for (size_t s = 0; s < subbands; s++) {
        measured[s] = s % comb == slot / (period ? period : 1) % comb;
        for (int user = 0; user < USERS; user++)
            for (int antenna = 0; antenna < ANTENNAS; antenna++) {
                double complex *h = &truth[s][user][antenna];
                *h = correlation * *h + gaussian(1 - correlation * correlation);
                double complex raw = *h + gaussian(spec.measurement_noise);
                estimate[s][user][antenna] = measured[s] ? raw : NAN;
            }
    }
}

/* y = H W s + n: nothing is conjugated. */
static double sinr(size_t s, int user) {
    double signal = 0, disturbance = spec.noise_power;
    for (int beam = 0; beam < USERS; beam++) {
        double complex gain = 0;
        for (int antenna = 0; antenna < ANTENNAS; antenna++)
            gain += truth[s][user][antenna] * band[s].W[antenna][beam];
        *(beam == user ? &signal : &disturbance) += pow(cabs(gain), 2);
    }
    return signal / disturbance;
}

typedef struct {
    unsigned wanted, promised, missed, broken;
} tally;

/* A slot is one promise for each subband, or under the rate objective one for the band. */
static tally score(int user) {
    tally t = {0};
    double bits = 0, rate = band[0].rate[user];
    for (size_t s = 0; s < subbands; s++) {
        bool below = 10 * log10(sinr(s, user)) < band[s].sinr_db[user], served = band[s].served[user];
        t = (tally){t.wanted + 1, t.promised + served, t.missed + below, t.broken + (served && below)};
        bits += log2(1 + sinr(s, user)) / subbands;
    }
    bool sent = band[0].mcs[user] >= 0; /* a real radio counts its NACKs */
    if (spec.mcs_table) return (tally){1, sent, !sent || bits < rate, sent && bits < rate};
    return spec.for_rate ? (tally){1, rate > 0, bits < rate || rate == 0, bits < rate} : t;
}

/* Sends the estimates of up to ROWS users, from the first on. */
static void send_rows(link_state *link, uint64_t slot, unsigned first, link_mask sounded) {
    static double complex H[MAX_SUBBANDS * ROWS][ANTENNAS];
    unsigned users[ROWS], terminals[ROWS], rows = USERS - first < ROWS ? USERS - first : ROWS;
    for (unsigned k = 0; k < rows; k++) {
        users[k] = first + k;
        terminals[k] = terminal_rows ? users[k] / terminal_rows : 0;
        for (size_t s = 0; s < subbands; s++)
            memcpy(H[s * rows + k], estimate[s][users[k]], sizeof *H);
    }
    link_sounding sounding = {.slot = slot, .H = &H[0][0], .csi_time_ms = (double)slot,
                              .rows = rows, .user_ids = users, .sounded = sounded,
                              .terminal_ids = terminal_rows ? terminals : NULL};
    link_send_sounding(link, &sounding);
}

static void ask(link_state *link, uint64_t slot) {
    link_mask sounded = {comb > 1 ? measured : NULL, subbands, 1, 1};
    double now_ms = (double)slot;
    if (period == 0) {
        link_send_update(link, &(update){.slot = slot, .H = &estimate[0][0][0], .sounded = sounded});
        return;
    }
    for (unsigned first = 0; slot % period == 0 && first < USERS; first += ROWS)
        send_rows(link, slot, first, sounded);
    link_send_request(
        link, &(link_request){.slot = slot, .apply_time_ms = now_ms, .apply_until_ms = now_ms});
}

/* Waits for one slot's beams, repeating whatever went unanswered. A real radio would not wait:
 * it calls link_receive with a timeout of 0 once a slot, and keeps its old beams meanwhile. */
static bool exchange(link_state *link, uint64_t slot) {
    link_event event = LINK_SILENT;
    for (int silences = 0; silences < MAX_SILENCES && event != LINK_REFUSED;) {
        if (event == LINK_SILENT || event == LINK_WELCOMED) {
            if (link->welcomed) ask(link, slot);
            else link_send_hello(link);
        }
        event = link_receive(link, REPEAT_MS, band);
        if (event == LINK_BEAMS) return true;
        /* A controller may take long to prepare, but an update that it refuses stays refused. */
        if (event == LINK_SILENT) silences++;
        else if (event == LINK_WELCOMED || !link->welcomed) silences = 0;
    }
    if (event == LINK_REFUSED) return false;
    if (link->welcomed) fputs("no answer: the controller has gone, or refuses the update\n", stderr);
    else fputs("no answer: no controller, or the keys do not match\n", stderr);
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

/* Reads the options into the spec, and returns how many arguments follow them; -1 for a bad one. */
static int read_options(int argc, char **argv) {
    for (int option; (option = getopt(argc, argv, "s:rp:k:t:l:m:c")) != -1;) {
        if (option == 'r') spec.for_rate = spec.learning = true;
        else if (option == 'c') spec.phases = PHASES_COHERENT;
        else if (option == 'm') spec.mcs_table = optarg;
        else if (option == '?' || atol(optarg) < 1) return -1;
        else if (option == 'p') period = (uint64_t)atol(optarg);
        else if (atol(optarg) > MAX_SUBBANDS) return -1;
        else if (option == 'k') comb = (size_t)atol(optarg);
        else if (option == 't') terminal_rows = (size_t)atol(optarg);
        else if (option == 'l') spec.max_layers = (unsigned)atol(optarg);
        else spec.subbands = subbands = (size_t)atol(optarg);
    }
    if (comb > subbands || (terminal_rows && !period)) return -1;
    spec.max_power *= subbands;
    spec.method = spec.subbands ? "loading" : NULL;
    return argc - optind;
}

int main(int argc, char **argv) {
    int count = read_options(argc, argv);
    char **words = argv + optind;
    long slots = count == 2 || count == 4 ? atol(words[1]) : 0;
    if (slots < 1) {
        fprintf(stderr,
                "usage: %s [-s SUBBANDS] [-r] [-p PERIOD [-t ROWS]] [-k COMB] [-l LAYERS] "
                "[-m TABLE] [-c] ENDPOINT SLOTS [STATION.key CONTROLLER.pub]\n",
                argv[0]);
        return 2;
    }
    char keys[2][41];
    link_state link;
    if (!link_open(&link, words[0], spec, count == 4 ? read_key(words[2], keys[0]) : NULL,
                   count == 4 ? read_key(words[3], keys[1]) : NULL)) {
        fprintf(stderr, "%s: %s\n", words[0], zmq_strerror(errno));
        return 2;
    }

    unsigned promised[USERS] = {0}, outages[USERS] = {0};
    double wanted = 0, served = 0, missed = 0;
    long slot;
    for (slot = 0; slot < slots; slot++) {
        sound((uint64_t)slot);
        if (!exchange(&link, (uint64_t)slot)) break;
        for (int user = 0; user < USERS; user++) {
            tally t = score(user);
            promised[user] += t.promised;
            outages[user] += t.broken;
            wanted += t.wanted;
            served += t.promised;
            missed += t.missed;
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
           slots, spec.outage, missed / wanted, served / wanted);
    return 0;
}
