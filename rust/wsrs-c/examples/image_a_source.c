// Simulates one source on a spiral of baselines, images it, and finds it again.

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include <wsrs.h>

enum { ROWS = 500, CHANNELS = 2, SAMPLES = ROWS * CHANNELS, SIZE = 64, PIXELS = SIZE * SIZE };

static double uvw[3 * ROWS];
static wsrs_complex_f32 vis[SAMPLES];
static float image[PIXELS];

static void check(wsrs_status status) {
    if (status != WSRS_STATUS_OK) {
        fprintf(stderr, "wsrs: %s\n", wsrs_last_error());
        exit(EXIT_FAILURE);
    }
}

int main(void) {
    const double freq[CHANNELS] = {140e6, 160e6};
    const wsrs_geometry geometry = {.nx = SIZE, .ny = SIZE, .dl = -2e-3, .dm = 2e-3};

    // 2.5 Jy in row 20, column 45.
    const double l = (45 - SIZE / 2) * geometry.dl, m = (20 - SIZE / 2) * geometry.dm;
    const double n = sqrt(1 - l * l - m * m), two_pi = 2 * acos(-1);
    for (int row = 0; row < ROWS; row++) {
        const double u = 0.8 * row * cos(row), v = 0.8 * row * sin(row), w = 0.4 * u + 0.1 * row;
        uvw[3 * row] = u, uvw[3 * row + 1] = v, uvw[3 * row + 2] = w;
        for (int channel = 0; channel < CHANNELS; channel++) {
            const double phase = -two_pi * (u * l + v * m + w * (n - 1)) * freq[channel] / 299792458;
            vis[row * CHANNELS + channel] = (wsrs_complex_f32){2.5 * cos(phase), 2.5 * sin(phase)};
        }
    }

    const wsrs_block block = {.uvw = uvw, .rows = ROWS, .freq = freq, .channels = CHANNELS};
    const wsrs_options options = {.epsilon = 1e-5};
    wsrs_plan *plan;
    check(wsrs_plan_new_f32(&geometry, &block, 1, &options, &plan));
    check(wsrs_dirty_f32(plan, vis, SAMPLES, NULL, 0, image, PIXELS));
    wsrs_plan_free(plan);

    int peak = 0;
    for (int pixel = 0; pixel < PIXELS; pixel++) {
        if (image[pixel] > image[peak]) peak = pixel;
    }
    printf("%.3f Jy in row %d, column %d\n", image[peak] / SAMPLES, peak / SIZE, peak % SIZE);
    return EXIT_SUCCESS;
}
