// Each mistake must give its status and a message that names it, and leave the plan usable.
// This is C++, so that the header is tried in that language too.

#include <cmath>
#include <complex>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <vector>

#include <wsrs.h>

static int failures = 0;

static void report(bool passed, int line) {
    if (!passed) {
        std::printf("line %d failed; the last error is: %s\n", line, wsrs_last_error());
        failures++;
    }
}

#define CHECK(condition) report(condition, __LINE__)
#define SUCCEEDS(call) CHECK((call) == WSRS_STATUS_OK)
#define FAILS(call, status, text) \
    CHECK((call) == WSRS_STATUS_##status && std::strstr(wsrs_last_error(), text))

static const double uvw[] = {120, -45, 30, -60, 200, -8}, freq[] = {150e6, 160e6, 170e6};
static const bool flags[] = {false, false, false, false, true, false};
static const wsrs_geometry geometry = {8, 6, -1e-3, 1e-3, 0, 0};
static const wsrs_block block = {uvw, 2, freq, 3, flags, 6};

static wsrs_status try_plan(wsrs_block block, wsrs_options options = {},
                            wsrs_geometry geometry = ::geometry) {
    wsrs_plan *plan = reinterpret_cast<wsrs_plan *>(&block);
    const wsrs_status status = wsrs_plan_new_f32(&geometry, &block, 1, &options, &plan);
    CHECK((plan != nullptr) == (status == WSRS_STATUS_OK));
    wsrs_plan_free(plan);
    return status;
}

static void make_bad_plans() {
    wsrs_plan *plan;
    FAILS(wsrs_plan_new_f32(nullptr, &block, 1, nullptr, &plan), BAD_POINTER, "geometry is NULL");
    FAILS(wsrs_plan_new_f32(&geometry, nullptr, 1, nullptr, &plan), BAD_POINTER, "blocks is NULL");
    FAILS(wsrs_plan_new_f64(&geometry, &block, 1, nullptr, nullptr), BAD_POINTER, "plan is NULL");
    FAILS(try_plan({nullptr, 2, freq, 3, nullptr, 0}), BAD_POINTER, "uvw is NULL");
    FAILS(try_plan({uvw, 2, nullptr, 3, nullptr, 0}), BAD_POINTER, "freq is NULL");
    FAILS(try_plan({uvw, 2, freq, 3, nullptr, 6}), BAD_POINTER, "flags is NULL");
    FAILS(try_plan({uvw, 2, freq, 3, flags, 0}), BAD_LENGTH, "flags has 0 elements");
    FAILS(try_plan({uvw, SIZE_MAX, freq, 3, nullptr, 0}), BAD_LENGTH, "uvw has");
    FAILS(try_plan({uvw, 2, uvw, 3, nullptr, 0}), BAD_VALUE, "freq[1] is -45");
    FAILS(try_plan(block, {1e-9, 0, 0, 0, 0}), BAD_VALUE, "epsilon is 1e-9");
    FAILS(try_plan(block, {NAN, 0, 0, 0, 0}), BAD_VALUE, "epsilon is NaN");
    FAILS(try_plan(block, {0, SIZE_MAX, 0, 0, 0}), TOO_LARGE, "threads is");
    FAILS(try_plan(block, {0, 0, 100, 0, 0}), TOO_LARGE, "max_memory");
    FAILS(try_plan(block, {0, 0, 0, 17, 0.25}), BAD_VALUE, "width is 17");
    FAILS(try_plan(block, {0, 0, 0, 4, 0}), BAD_VALUE, "crop is 0");
    FAILS(try_plan(block, {0, 0, 0, 0, 0.25}), BAD_VALUE, "width is 0");
    FAILS(try_plan(block, {}, {0, 6, -1e-3, 1e-3, 0, 0}), BAD_VALUE, "nx is 0");
    FAILS(try_plan(block, {}, {SIZE_MAX, SIZE_MAX, -1e-3, 1e-3, 0, 0}), TOO_LARGE, "nx and ny");
    SUCCEEDS(try_plan({nullptr, 0, freq, 3, nullptr, 0}));
}

static void make_bad_calls() {
    std::vector<std::complex<double>> samples(6, 2.0);
    std::vector<double> ones(6, 1.0), pixels(2 * 48);
    auto *vis = reinterpret_cast<wsrs_complex_f64 *>(samples.data());
    double *weights = ones.data(), *image = pixels.data(), *model = image + 48, bound = 0;
    auto *misaligned = reinterpret_cast<double *>(reinterpret_cast<char *>(image) + 1);
    wsrs_plan *plan;
    SUCCEEDS(wsrs_plan_new_f64(&geometry, &block, 1, nullptr, &plan));

    FAILS(wsrs_dirty_f64(nullptr, vis, 6, weights, 6, image, 48), BAD_POINTER, "plan is NULL");
    FAILS(wsrs_dirty_f64(plan, nullptr, 6, weights, 6, image, 48), BAD_POINTER, "vis is NULL");
    FAILS(wsrs_dirty_f64(plan, vis, 6, nullptr, 6, image, 48), BAD_POINTER, "weights is NULL");
    FAILS(wsrs_dirty_f64(plan, vis, 6, weights, 6, nullptr, 48), BAD_POINTER, "image is NULL");
    FAILS(wsrs_dirty_f64(plan, vis, 6, weights, 6, misaligned, 48), BAD_POINTER, "align it to");
    FAILS(wsrs_dirty_f64(plan, vis, 6, image + 47, 6, image, 48), BAD_POINTER, "overlaps weights");
    FAILS(wsrs_dirty_f64(plan, vis, 12, weights, 6, image, 48), BAD_LENGTH, "vis has 12");
    FAILS(wsrs_dirty_f64(plan, vis, 6, weights, 0, image, 48), BAD_LENGTH, "weights has 0");
    FAILS(wsrs_dirty_f64(plan, vis, 6, weights, 6, image, 47), BAD_LENGTH, "it must have 48");
    FAILS(wsrs_predict_f64(nullptr, image, 48, vis, 6), BAD_POINTER, "plan is NULL");
    FAILS(wsrs_predict_f64(plan, nullptr, 48, vis, 6), BAD_POINTER, "image is NULL");
    FAILS(wsrs_predict_f64(plan, image, 48, nullptr, 6), BAD_POINTER, "vis is NULL");
    FAILS(wsrs_predict_f64(plan, image, SIZE_MAX, vis, 6), BAD_LENGTH, "image has");
    FAILS(wsrs_predict_f64(plan, image, 48, vis, 5), BAD_LENGTH, "vis has 5");
    FAILS(wsrs_predict_f64(plan, image, 48, reinterpret_cast<wsrs_complex_f64 *>(image), 6),
          BAD_POINTER, "vis overlaps image");
    FAILS(wsrs_predict_f32(plan, nullptr, 0, nullptr, 0), BAD_VALUE, "plan is not f32");
    FAILS(wsrs_normal_f64(plan, nullptr, 48, nullptr, 0, image, 48), BAD_POINTER, "model is NULL");
    FAILS(wsrs_normal_f64(plan, model, 4, nullptr, 0, image, 48), BAD_LENGTH, "model has 4");
    FAILS(wsrs_normal_f64(plan, image, 48, nullptr, 0, image, 48), BAD_POINTER, "overlaps model");
    FAILS(wsrs_plan_error_bound(nullptr, &bound), BAD_POINTER, "plan is NULL");
    FAILS(wsrs_plan_error_bound(plan, nullptr), BAD_POINTER, "bound is NULL");

    samples[4] = samples[5] = NAN;  // only the first is flagged
    FAILS(wsrs_dirty_f64(plan, vis, 6, nullptr, 0, image, 48), NOT_FINITE, "vis[1, 2]");
    weights[5] = 0;
    SUCCEEDS(wsrs_dirty_f64(plan, vis, 6, weights, 6, image, 48));
    CHECK(std::abs(image[3 * 8 + 4] - 8) < 1e-4);
    model[3 * 8 + 4] = 1;
    SUCCEEDS(wsrs_normal_f64(plan, model, 48, nullptr, 0, image, 48));
    CHECK(std::abs(image[3 * 8 + 4] - 5) < 1e-4);
    SUCCEEDS(wsrs_plan_error_bound(plan, &bound));
    CHECK(0 < bound && bound <= 1e-5);
    wsrs_plan_free(plan);
}

int main() {
    CHECK(std::strcmp(wsrs_last_error(), "") == 0);
    make_bad_plans();
    make_bad_calls();
    std::printf("%d failures in wsrs %s\n", failures, wsrs_version());
    return failures != 0;
}
