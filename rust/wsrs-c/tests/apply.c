// Applies one call to arrays in files, as rust/wsrs/tests/programs/apply.rs does and describes.
// Compiled with -DREAL=float -DSUFFIX=f32, or -DREAL=double -DSUFFIX=f64.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <wsrs.h>

#define PASTE(name, suffix) name##_##suffix
#define EXPAND(name, suffix) PASTE(name, suffix)
#define TYPED(name) EXPAND(name, SUFFIX)

static void require(bool condition, const char *message) {
    if (!condition) {
        fprintf(stderr, "%s\n", message);
        exit(EXIT_FAILURE);
    }
}

static void *load(const char *name, size_t size, size_t *count) {
    FILE *file = fopen(name, "rb");
    require(file && fseek(file, 0, SEEK_END) == 0, name);
    *count = ftell(file) / size;
    void *values = malloc(*count * size);
    rewind(file);
    require(fread(values, size, *count, file) == *count && fclose(file) == 0, name);
    return values;
}

static void save(const void *values, size_t size, size_t count) {
    FILE *file = fopen("result", "wb");
    require(file && fwrite(values, size, count, file) == count && fclose(file) == 0, "result");
}

int main(int argc, char **argv) {
    require(argc == 2, "usage: apply dirty|predict|normal");
    size_t count, rows, channels, samples, pixels;
    double *settings = load("settings", sizeof(double), &count);
    double *uvw = load("uvw", 3 * sizeof(double), &rows);
    double *freq = load("freq", sizeof(double), &channels);
    bool *flags = load("flags", sizeof(bool), &samples);
    REAL *weights = load("weights", sizeof(REAL), &samples);
    TYPED(wsrs_complex) *vis = load("vis", sizeof *vis, &samples);
    REAL *model = load("image", sizeof(REAL), &pixels), *image = malloc(pixels * sizeof(REAL));

    const wsrs_geometry geometry = {settings[0], settings[1], settings[2],
                                    settings[3], settings[4], settings[5]};
    const wsrs_options options = {.width = settings[6], .crop = settings[7]};
    // Two unequal blocks make the same operator as one.
    const size_t head = rows / 3, tail = rows - head;
    const wsrs_block blocks[] = {
        {uvw, head, freq, channels, flags, head * channels},
        {uvw + 3 * head, tail, freq, channels, flags + head * channels, tail * channels},
    };
    wsrs_plan *plan;
    wsrs_status status = TYPED(wsrs_plan_new)(&geometry, blocks, 2, &options, &plan);
    require(status == WSRS_STATUS_OK, wsrs_last_error());

    if (strcmp(argv[1], "predict") == 0) {
        status = TYPED(wsrs_predict)(plan, model, pixels, vis, samples);
        save(vis, sizeof *vis, samples);
    } else {
        status = strcmp(argv[1], "dirty") == 0
                     ? TYPED(wsrs_dirty)(plan, vis, samples, weights, samples, image, pixels)
                     : TYPED(wsrs_normal)(plan, model, pixels, weights, samples, image, pixels);
        save(image, sizeof *image, pixels);
    }
    require(status == WSRS_STATUS_OK, wsrs_last_error());

    wsrs_plan_free(plan);
    void *arrays[] = {settings, uvw, freq, flags, weights, vis, model, image};
    for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++) free(arrays[k]);
    return EXIT_SUCCESS;
}
