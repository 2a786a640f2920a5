// wsrs: a wide-field gridder for radio interferometry. BSD 3-Clause licence.
//
//   predict:  V[r, c] = sum image[i, j] exp(-2 pi i (u l + v m + w (n - 1)))
//   dirty:    image[i, j] = sum weights[r, c] Re(V[r, c] exp(+2 pi i (u l + v m + w (n - 1))))
//
//   (u, v, w) = uvw[r] freq[c] / 299792458        n = sqrt(1 - l^2 - m^2)
//
// Arrays are row-major, and lengths count elements. Visibilities and weights hold each block in
// turn. An array with no elements may be NULL. An output must not overlap an input.

#ifndef WSRS_H
#define WSRS_H

// Written by `make header` from rust/wsrs-c/src.

#include <stdbool.h>
#include <stddef.h>

// How a call ended. After a failure, `wsrs_last_error` says why, and the plan is still usable.
typedef enum wsrs_status {
  // Success.
  WSRS_STATUS_OK = 0,
  // A pointer is NULL or misaligned, or an output overlaps an input.
  WSRS_STATUS_BAD_POINTER = 1,
  // An array does not have the length that the plan implies.
  WSRS_STATUS_BAD_LENGTH = 2,
  // A value is out of range, or the plan has the other precision.
  WSRS_STATUS_BAD_VALUE = 3,
  // A value that would affect the result is NaN or infinite, or the result overflows.
  WSRS_STATUS_NOT_FINITE = 4,
  // The work needs too much memory, too many layers or too many threads.
  WSRS_STATUS_TOO_LARGE = 5,
  // A fault in wsrs itself. Please report it.
  WSRS_STATUS_INTERNAL = 6,
  // The progress callback asked to stop.
  WSRS_STATUS_CANCELLED = 7,
} wsrs_status;

// The measurement operator for fixed coordinates and one image, with its own threads.
//
// Several threads may use one plan at once. A child process must make its own after `fork`.
typedef struct wsrs_plan wsrs_plan;

// Pixel `image[i * nx + j]` lies at l = l0 + (j - nx / 2) dl, m = m0 + (i - ny / 2) dm, with
// integer division. l points east and m north.
typedef struct wsrs_geometry {
  // Pixels in a row.
  size_t nx;
  // Number of rows.
  size_t ny;
  // Step in l along a row; negative in a FITS image.
  double dl;
  // Step in m between rows.
  double dm;
  // l of the central pixel.
  double l0;
  // m of the central pixel.
  double m0;
} wsrs_geometry;

// Rows that share their frequencies, such as one spectral window.
typedef struct wsrs_block {
  // u, v and w for each row, in metres.
  const double *uvw;
  // The number of rows.
  size_t rows;
  // Each channel's frequency in Hz, in any order.
  const double *freq;
  // The number of channels.
  size_t channels;
  // True for each sample to ignore, or NULL.
  const bool *flags;
  // rows * channels, or 0 without flags.
  size_t flags_len;
} wsrs_block;

// Zero in any field means its default. It never grows: newer choices are in `wsrs_settings`.
typedef struct wsrs_options {
  // The largest RMS error of an image as a fraction of the sum of |weight * vis|, and of a
  // prediction as a fraction of the sum of |image|. Unless the exact sum nearly cancels, the
  // relative L2 error is within it too.
  // From 1e-1 to 1e-6 (f32) or 1e-13 (f64). The default is 1e-5.
  double epsilon;
  // The default is the cores that the process may use.
  size_t threads;
  // In bytes, the caller's arrays aside. The default is the memory available.
  size_t max_memory;
  // With `crop`, fixes the kernel whatever its error: 1 to 16. By default `epsilon` chooses.
  size_t width;
  // Half the fraction of each transform that is kept: above 0 and at most 0.45.
  double crop;
} wsrs_options;

// Is told the finished fraction of a call, from 0 to 1. Return 0 to go on, or anything else to
// cancel the call.
//
// It runs on the thread that made the call: as the work begins, and then after every hundredth of
// the work or 20 ms or so. It must return, without throwing, and must not use the plan.
typedef int (*wsrs_progress)(double fraction, void *data);

// Zero it, set `size`, and then set what you need: zero in any other field means its default.
// Later versions add fields only at the end, so programs keep working without being rebuilt.
typedef struct wsrs_settings {
  // `sizeof(wsrs_settings)`.
  size_t size;
  // Accuracy, threads, memory and kernels.
  struct wsrs_options options;
  // Reports on the making of the plan, and on every call on it.
  wsrs_progress progress;
  // Passed to `progress`. It must stay valid for as long as the plan is used.
  void *progress_data;
} wsrs_settings;

// Laid out as `float _Complex` and `std::complex<float>` are.
typedef struct wsrs_complex_f32 {
  // The real part.
  float re;
  // The imaginary part.
  float im;
} wsrs_complex_f32;

// Laid out as `double _Complex` and `std::complex<double>` are.
typedef struct wsrs_complex_f64 {
  // The real part.
  double re;
  // The imaginary part.
  double im;
} wsrs_complex_f64;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The library's version, such as "0.1.0". Do not free it.
const char *wsrs_version(void);

// Makes a plan for arrays of float, and copies what it needs of its arguments.
//
// `options` may be NULL. On failure `*plan` is NULL.
enum wsrs_status wsrs_plan_new_f32(const struct wsrs_geometry *geometry,
                                   const struct wsrs_block *blocks,
                                   size_t blocks_len,
                                   const struct wsrs_options *options,
                                   struct wsrs_plan **plan);

// As `wsrs_plan_new_f32`, for arrays of double.
enum wsrs_status wsrs_plan_new_f64(const struct wsrs_geometry *geometry,
                                   const struct wsrs_block *blocks,
                                   size_t blocks_len,
                                   const struct wsrs_options *options,
                                   struct wsrs_plan **plan);

// As `wsrs_plan_new_f32`, with settings that include a progress callback. They may be NULL.
enum wsrs_status wsrs_plan_new_with_f32(const struct wsrs_geometry *geometry,
                                        const struct wsrs_block *blocks,
                                        size_t blocks_len,
                                        const struct wsrs_settings *settings,
                                        struct wsrs_plan **plan);

// As `wsrs_plan_new_with_f32`, for arrays of double.
enum wsrs_status wsrs_plan_new_with_f64(const struct wsrs_geometry *geometry,
                                        const struct wsrs_block *blocks,
                                        size_t blocks_len,
                                        const struct wsrs_settings *settings,
                                        struct wsrs_plan **plan);

// Frees a plan that no call is using, and ends its threads. NULL is ignored.
void wsrs_plan_free(struct wsrs_plan *plan);

// Bounds the relative error of any one sample at any one pixel. It is at most `epsilon` unless
// the kernel was fixed.
enum wsrs_status wsrs_plan_error_bound(const struct wsrs_plan *plan, double *bound);

// Overwrites `image` with the dirty image. For unit weights, give NULL and 0.
enum wsrs_status wsrs_dirty_f32(const struct wsrs_plan *plan,
                                const struct wsrs_complex_f32 *vis,
                                size_t vis_len,
                                const float *weights,
                                size_t weights_len,
                                float *image,
                                size_t image_len);

// As `wsrs_dirty_f32`, for arrays of double.
enum wsrs_status wsrs_dirty_f64(const struct wsrs_plan *plan,
                                const struct wsrs_complex_f64 *vis,
                                size_t vis_len,
                                const double *weights,
                                size_t weights_len,
                                double *image,
                                size_t image_len);

// Overwrites `vis` with the visibilities of `image`. Flagged samples become zero.
enum wsrs_status wsrs_predict_f32(const struct wsrs_plan *plan,
                                  const float *image,
                                  size_t image_len,
                                  struct wsrs_complex_f32 *vis,
                                  size_t vis_len);

// As `wsrs_predict_f32`, for arrays of double.
enum wsrs_status wsrs_predict_f64(const struct wsrs_plan *plan,
                                  const double *image,
                                  size_t image_len,
                                  struct wsrs_complex_f64 *vis,
                                  size_t vis_len);

// Overwrites `image` with the dirty image of what `model` predicts. For unit weights, give NULL
// and 0.
enum wsrs_status wsrs_normal_f32(const struct wsrs_plan *plan,
                                 const float *model,
                                 size_t model_len,
                                 const float *weights,
                                 size_t weights_len,
                                 float *image,
                                 size_t image_len);

// As `wsrs_normal_f32`, for arrays of double.
enum wsrs_status wsrs_normal_f64(const struct wsrs_plan *plan,
                                 const double *model,
                                 size_t model_len,
                                 const double *weights,
                                 size_t weights_len,
                                 double *image,
                                 size_t image_len);

// Why this thread's last failed call failed, in UTF-8. Never NULL.
//
// The text lasts until this thread's next failure. Do not free it.
const char *wsrs_last_error(void);

#ifdef __cplusplus
} // extern "C"
#endif // __cplusplus

#endif /* WSRS_H */
