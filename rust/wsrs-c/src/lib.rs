//! The C interface. `make header` turns these declarations and comments into `include/wsrs.h`.

#![deny(unsafe_op_in_unsafe_fn)]
#![warn(missing_docs)]
// Every function has the one contract: a pointer is NULL, or valid for the length given.
#![allow(clippy::missing_safety_doc)]

mod array;
mod plan;
mod pool;
mod progress;
mod settings;
mod status;

use std::ffi::c_char;

use array::{read_one, Array};
pub use plan::Plan;
pub use progress::Progress;
pub use settings::Settings;
use status::guard;
pub use status::{wsrs_last_error, Status};

#[cfg(doctest)]
#[doc = include_str!("../../../docs/embedding.md")]
#[doc = include_str!("../../wsrs/README.md")]
struct Manual;

/// Pixel `image[i * nx + j]` lies at l = l0 + (j - nx / 2) dl, m = m0 + (i - ny / 2) dm, with
/// integer division. l points east and m north.
#[repr(C)]
pub struct Geometry {
    /// Pixels in a row.
    pub nx: usize,
    /// Number of rows.
    pub ny: usize,
    /// Step in l along a row; negative in a FITS image.
    pub dl: f64,
    /// Step in m between rows.
    pub dm: f64,
    /// l of the central pixel.
    pub l0: f64,
    /// m of the central pixel.
    pub m0: f64,
}

/// Rows that share their frequencies, such as one spectral window.
#[repr(C)]
pub struct Block {
    /// u, v and w for each row, in metres.
    pub uvw: *const f64,
    /// The number of rows.
    pub rows: usize,
    /// Each channel's frequency in Hz, in any order.
    pub freq: *const f64,
    /// The number of channels.
    pub channels: usize,
    /// True for each sample to ignore, or NULL.
    pub flags: *const bool,
    /// rows * channels, or 0 without flags.
    pub flags_len: usize,
}

/// Zero in any field means its default. It never grows: newer choices are in `wsrs_settings`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// The largest RMS error of an image as a fraction of the sum of |weight * vis|, and of a
    /// prediction as a fraction of the sum of |image|. Unless the exact sum nearly cancels, the
    /// relative L2 error is within it too.
    /// From 1e-1 to 1e-6 (f32) or 1e-13 (f64). The default is 1e-5.
    pub epsilon: f64,
    /// The default is the cores that the process may use.
    pub threads: usize,
    /// In bytes, the caller's arrays aside. The default is the memory available.
    pub max_memory: usize,
    /// With `crop`, fixes the kernel whatever its error: 1 to 16. By default `epsilon` chooses.
    pub width: usize,
    /// Half the fraction of each transform that is kept: above 0 and at most 0.45.
    pub crop: f64,
}

/// Laid out as `float _Complex` and `std::complex<float>` are.
#[repr(C)]
pub struct ComplexF32 {
    /// The real part.
    pub re: f32,
    /// The imaginary part.
    pub im: f32,
}

/// Laid out as `double _Complex` and `std::complex<double>` are.
#[repr(C)]
pub struct ComplexF64 {
    /// The real part.
    pub re: f64,
    /// The imaginary part.
    pub im: f64,
}

/// The library's version, such as "0.1.0". Do not free it.
#[no_mangle]
pub extern "C" fn wsrs_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Makes a plan for arrays of float, and copies what it needs of its arguments.
///
/// `options` may be NULL. On failure `*plan` is NULL.
#[no_mangle]
pub unsafe extern "C" fn wsrs_plan_new_f32(
    geometry: *const Geometry,
    blocks: *const Block,
    blocks_len: usize,
    options: *const Options,
    plan: *mut *mut Plan,
) -> Status {
    let blocks = Array::new("blocks", blocks, blocks_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe {
        Plan::create::<f32>(geometry, blocks, Settings::from_options(options), plan)
    })
}

/// As `wsrs_plan_new_f32`, for arrays of double.
#[no_mangle]
pub unsafe extern "C" fn wsrs_plan_new_f64(
    geometry: *const Geometry,
    blocks: *const Block,
    blocks_len: usize,
    options: *const Options,
    plan: *mut *mut Plan,
) -> Status {
    let blocks = Array::new("blocks", blocks, blocks_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe {
        Plan::create::<f64>(geometry, blocks, Settings::from_options(options), plan)
    })
}

/// As `wsrs_plan_new_f32`, with settings that include a progress callback. They may be NULL.
#[no_mangle]
pub unsafe extern "C" fn wsrs_plan_new_with_f32(
    geometry: *const Geometry,
    blocks: *const Block,
    blocks_len: usize,
    settings: *const Settings,
    plan: *mut *mut Plan,
) -> Status {
    let blocks = Array::new("blocks", blocks, blocks_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe { Plan::create::<f32>(geometry, blocks, Settings::read(settings), plan) })
}

/// As `wsrs_plan_new_with_f32`, for arrays of double.
#[no_mangle]
pub unsafe extern "C" fn wsrs_plan_new_with_f64(
    geometry: *const Geometry,
    blocks: *const Block,
    blocks_len: usize,
    settings: *const Settings,
    plan: *mut *mut Plan,
) -> Status {
    let blocks = Array::new("blocks", blocks, blocks_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe { Plan::create::<f64>(geometry, blocks, Settings::read(settings), plan) })
}

/// Frees a plan that no call is using, and ends its threads. NULL is ignored.
#[no_mangle]
pub unsafe extern "C" fn wsrs_plan_free(plan: *mut Plan) {
    guard(|| {
        // SAFETY: any other pointer than NULL came from `Plan::create`, and is freed once.
        drop((!plan.is_null()).then(|| unsafe { Box::from_raw(plan) }));
        Ok(())
    });
}

/// Bounds the relative error of any one sample at any one pixel. It is at most `epsilon` unless
/// the kernel was fixed.
#[no_mangle]
pub unsafe extern "C" fn wsrs_plan_error_bound(plan: *const Plan, bound: *mut f64) -> Status {
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe {
        Array::new("bound", bound, 1).checked()?.write(read_one("plan", plan)?.error_bound);
        Ok(())
    })
}

/// Overwrites `image` with the dirty image. For unit weights, give NULL and 0.
#[no_mangle]
pub unsafe extern "C" fn wsrs_dirty_f32(
    plan: *const Plan,
    vis: *const ComplexF32,
    vis_len: usize,
    weights: *const f32,
    weights_len: usize,
    image: *mut f32,
    image_len: usize,
) -> Status {
    let vis = Array::new("vis", vis.cast(), vis_len);
    let weights = Array::new("weights", weights, weights_len);
    let image = Array::new("image", image, image_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe { read_one("plan", plan)?.dirty(vis, weights, image) })
}

/// As `wsrs_dirty_f32`, for arrays of double.
#[no_mangle]
pub unsafe extern "C" fn wsrs_dirty_f64(
    plan: *const Plan,
    vis: *const ComplexF64,
    vis_len: usize,
    weights: *const f64,
    weights_len: usize,
    image: *mut f64,
    image_len: usize,
) -> Status {
    let vis = Array::new("vis", vis.cast(), vis_len);
    let weights = Array::new("weights", weights, weights_len);
    let image = Array::new("image", image, image_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe { read_one("plan", plan)?.dirty(vis, weights, image) })
}

/// Overwrites `vis` with the visibilities of `image`. Flagged samples become zero.
#[no_mangle]
pub unsafe extern "C" fn wsrs_predict_f32(
    plan: *const Plan,
    image: *const f32,
    image_len: usize,
    vis: *mut ComplexF32,
    vis_len: usize,
) -> Status {
    let image = Array::new("image", image, image_len);
    let vis = Array::new("vis", vis.cast(), vis_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe { read_one("plan", plan)?.predict(image, vis) })
}

/// As `wsrs_predict_f32`, for arrays of double.
#[no_mangle]
pub unsafe extern "C" fn wsrs_predict_f64(
    plan: *const Plan,
    image: *const f64,
    image_len: usize,
    vis: *mut ComplexF64,
    vis_len: usize,
) -> Status {
    let image = Array::new("image", image, image_len);
    let vis = Array::new("vis", vis.cast(), vis_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe { read_one("plan", plan)?.predict(image, vis) })
}

/// Overwrites `image` with the dirty image of what `model` predicts. For unit weights, give NULL
/// and 0.
#[no_mangle]
pub unsafe extern "C" fn wsrs_normal_f32(
    plan: *const Plan,
    model: *const f32,
    model_len: usize,
    weights: *const f32,
    weights_len: usize,
    image: *mut f32,
    image_len: usize,
) -> Status {
    let model = Array::new("model", model, model_len);
    let weights = Array::new("weights", weights, weights_len);
    let image = Array::new("image", image, image_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe { read_one("plan", plan)?.normal(model, weights, image) })
}

/// As `wsrs_normal_f32`, for arrays of double.
#[no_mangle]
pub unsafe extern "C" fn wsrs_normal_f64(
    plan: *const Plan,
    model: *const f64,
    model_len: usize,
    weights: *const f64,
    weights_len: usize,
    image: *mut f64,
    image_len: usize,
) -> Status {
    let model = Array::new("model", model, model_len);
    let weights = Array::new("weights", weights, weights_len);
    let image = Array::new("image", image, image_len);
    // SAFETY: the caller's pointers are NULL or valid.
    guard(|| unsafe { read_one("plan", plan)?.normal(model, weights, image) })
}
