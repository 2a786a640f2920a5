// Progress, cancelling, and settings from programs older and newer than the library.

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdio>
#include <cstring>
#include <functional>
#include <thread>
#include <vector>

#include <wsrs.h>

// Programs that are already compiled rely on these.
static_assert(sizeof(wsrs_options) == 40 && offsetof(wsrs_options, crop) == 32, "");
static_assert(sizeof(wsrs_geometry) == 48 && sizeof(wsrs_block) == 48, "");
static_assert(offsetof(wsrs_settings, progress) == 48 && WSRS_STATUS_INTERNAL == 6, "");

static int failures = 0;

#define CHECK(condition) \
    if (!(condition)) std::printf("line %d failed: %s\n", __LINE__, wsrs_last_error()), failures++

static const double uvw[] = {120, -45, 30, -60, 200, -900, 10, 80, 400}, freq[] = {150e6, 160e6};
static const wsrs_geometry geometry = {16, 12, -1e-2, 1e-2, 0, 0};
static const wsrs_block block = {uvw, 3, freq, 2, nullptr, 0};
static const size_t pixels = 16 * 12, centre = 6 * 16 + 8;

struct Listener {
    double cancel_from = INFINITY;
    std::vector<double> heard;
    std::thread::id thread = std::this_thread::get_id();
};

static int listen(double fraction, void *data) {
    auto &listener = *static_cast<Listener *>(data);
    CHECK(listener.thread == std::this_thread::get_id());
    listener.heard.push_back(fraction);
    return fraction >= listener.cancel_from;
}

static wsrs_settings reporting_to(Listener &listener, size_t threads) {
    wsrs_settings settings{};
    settings.size = sizeof settings;
    settings.options.threads = threads;
    settings.progress = listen;
    settings.progress_data = &listener;
    return settings;
}

static void watch_and_cancel(size_t threads) {
    Listener listener;
    const wsrs_settings settings = reporting_to(listener, threads);
    wsrs_plan *plan;
    listener.cancel_from = 0;
    CHECK(wsrs_plan_new_with_f64(&geometry, &block, 1, &settings, &plan) == WSRS_STATUS_CANCELLED);
    CHECK(!plan && listener.heard.size() == 1 && std::strstr(wsrs_last_error(), "cancelled"));
    listener.cancel_from = INFINITY;
    CHECK(wsrs_plan_new_with_f64(&geometry, &block, 1, &settings, &plan) == WSRS_STATUS_OK);

    // 1 Jy at the phase centre gives visibilities of 1, and a peak of their number.
    std::vector<double> sky(pixels), image(pixels);
    sky[centre] = 1;
    std::vector<wsrs_complex_f64> ones(6, {1, 0}), vis(6);
    const struct {
        std::function<wsrs_status()> run;
        double &result, exact;
    } calls[] = {
        {[&] { return wsrs_predict_f64(plan, sky.data(), pixels, vis.data(), 6); }, vis[2].re, 1},
        {[&] { return wsrs_dirty_f64(plan, ones.data(), 6, nullptr, 0, image.data(), pixels); },
         image[centre], 6},
        {[&] { return wsrs_normal_f64(plan, &sky[0], pixels, nullptr, 0, &image[0], pixels); },
         image[centre], 6},
    };
    for (const auto &call : calls) {
        for (const double cancel_from : {0.0, 0.4, 2.0}) {
            listener.cancel_from = cancel_from;
            auto &heard = listener.heard;
            heard.clear();
            call.result = NAN;
            const wsrs_status status = call.run();
            CHECK(0 <= heard.at(0) && heard.at(0) < 0.4 && heard.back() <= 1);
            CHECK(std::is_sorted(heard.begin(), heard.end()));
            if (cancel_from > 1) {
                CHECK(status == WSRS_STATUS_OK && heard.back() > 0.9);
                CHECK(std::abs(call.result - call.exact) < 1e-4);
            } else {
                CHECK(status == WSRS_STATUS_CANCELLED && std::isnan(call.result));
                CHECK(*std::lower_bound(heard.begin(), heard.end(), cancel_from) == heard.back());
            }
        }
    }
    wsrs_plan_free(plan);
}

static wsrs_status try_plan(const wsrs_settings *settings, double *bound) {
    wsrs_plan *plan = reinterpret_cast<wsrs_plan *>(bound);
    const wsrs_status status = wsrs_plan_new_with_f32(&geometry, &block, 1, settings, &plan);
    CHECK((plan != nullptr) == (status == WSRS_STATUS_OK));
    if (plan) wsrs_plan_error_bound(plan, bound);
    wsrs_plan_free(plan);
    return status;
}

static void try_other_versions() {
    double bound = 1;
    CHECK(try_plan(nullptr, &bound) == WSRS_STATUS_OK && bound <= 1e-5);

    Listener listener;
    struct {
        wsrs_settings known;
        size_t later;
    } newer = {reporting_to(listener, 1), 0};
    newer.known.options.epsilon = 0.1;
    newer.known.size = offsetof(wsrs_settings, progress);
    CHECK(try_plan(&newer.known, &bound) == WSRS_STATUS_OK && bound > 1e-5);
    CHECK(listener.heard.empty());

    newer.known.size = sizeof newer;
    CHECK(try_plan(&newer.known, &bound) == WSRS_STATUS_OK && !listener.heard.empty());
    newer.later = 1;
    CHECK(try_plan(&newer.known, &bound) == WSRS_STATUS_BAD_VALUE);
    CHECK(std::strstr(wsrs_last_error(), "upgrade"));

    for (const size_t size : {0, 51, 1 << 20}) {
        newer.known.size = size;
        CHECK(try_plan(&newer.known, &bound) == WSRS_STATUS_BAD_VALUE);
        CHECK(std::strstr(wsrs_last_error(), "sizeof(wsrs_settings)"));
    }
}

int main() {
    watch_and_cancel(1);
    watch_and_cancel(3);
    try_other_versions();
    std::printf("%d failures\n", failures);
    return failures != 0;
}
