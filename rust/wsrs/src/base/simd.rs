//! Vector instruction sets, chosen at run time. Inner loops are written once, over [`Lanes`].

use bytemuck::{Pod, cast};
#[cfg(target_arch = "aarch64")]
use pulp::aarch64::Neon;
#[cfg(target_arch = "x86_64")]
use pulp::x86::{V3, V4};
use pulp::{Scalar128b, Simd};

use super::error::{Error, Result};

/// An instruction set that this processor has.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512(V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(V3),
    #[cfg(target_arch = "aarch64")]
    Neon(Neon),
    Portable(Scalar128b),
}

/// Evaluates `$body` compiled for `$level`. Only what is inlined into it gets the instructions.
macro_rules! with_simd {
    ($level:expr, |$simd:ident| $body:expr) => {
        match $level {
            #[cfg(target_arch = "x86_64")]
            $crate::base::simd::Level::Avx512($simd) => {
                $crate::base::simd::vectorized!($simd, $body)
            }
            #[cfg(target_arch = "x86_64")]
            $crate::base::simd::Level::Avx2($simd) => $crate::base::simd::vectorized!($simd, $body),
            #[cfg(target_arch = "aarch64")]
            $crate::base::simd::Level::Neon($simd) => $crate::base::simd::vectorized!($simd, $body),
            $crate::base::simd::Level::Portable($simd) => {
                $crate::base::simd::vectorized!($simd, $body)
            }
        }
    };
}

macro_rules! vectorized {
    ($simd:expr, $body:expr) => {
        pulp::Simd::vectorize(
            $simd,
            $crate::base::simd::called_once(
                #[inline(always)]
                || $body,
            ),
        )
    };
}
pub(crate) use {vectorized, with_simd};

/// Makes a closure `FnOnce` and no more. Any other is called through a shim, which the compiler
/// need not inline; and then every vector instruction in it becomes a call.
#[inline(always)]
pub(crate) fn called_once<R, F: FnOnce() -> R>(closure: F) -> F {
    closure
}

impl Level {
    /// The processor's levels, best first.
    pub fn available() -> Vec<Self> {
        let levels = [
            #[cfg(target_arch = "x86_64")]
            V4::try_new().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            V3::try_new().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            Neon::try_new().map(Self::Neon),
            Some(Self::Portable(Scalar128b)),
        ];
        levels.into_iter().flatten().collect()
    }

    /// The best level, or the best that is no higher than the one named in `WSRS_SIMD`.
    pub fn from_environment() -> Result<Self> {
        const BEST_FIRST: [&str; 4] = ["avx512", "avx2", "neon", "portable"];
        let wanted = std::env::var("WSRS_SIMD").unwrap_or_default().trim().to_lowercase();
        let allowed = match BEST_FIRST.iter().position(|name| *name == wanted) {
            Some(rank) => &BEST_FIRST[rank..],
            None if wanted.is_empty() => &BEST_FIRST[..],
            None => return Err(Error::SimdLevel { name: wanted }),
        };
        let best = Self::available().into_iter().find(|level| allowed.contains(&level.name()));
        Ok(best.unwrap_or(Self::Portable(Scalar128b)))
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
            Self::Portable(_) => "portable",
        }
    }

    pub fn vector_bytes(self) -> usize {
        match self.name() {
            "avx512" => 64,
            "avx2" => 32,
            _ => 16,
        }
    }
}

/// What the inner loops need beyond [`Simd`]. The defaults suit 128-bit registers.
#[doc(hidden)]
pub trait Lanes: Simd {
    /// Whether multiply-add is one instruction. If not, asking for it calls a slow routine.
    const FUSED: bool = true;

    /// Alternates the 64-bit elements of `a` and `b`.
    #[inline(always)]
    fn zip_64(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
        let (a, b): ([f64; 2], [f64; 2]) = (cast(a), cast(b));
        [cast([a[0], b[0]]), cast([a[1], b[1]])]
    }

    /// Alternates the 128-bit elements of `a` and `b`.
    #[inline(always)]
    fn zip_128(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
        [a, b]
    }
}

impl Lanes for Scalar128b {
    const FUSED: bool = false;
}

#[cfg(target_arch = "aarch64")]
impl Lanes for Neon {}

#[cfg(target_arch = "x86_64")]
impl Lanes for V3 {
    #[inline(always)]
    fn zip_64(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
        let (a, b) = (cast(a), cast(b));
        let (even, odd) = (self.avx._mm256_unpacklo_pd(a, b), self.avx._mm256_unpackhi_pd(a, b));
        self.zip_128(cast(even), cast(odd))
    }

    #[inline(always)]
    fn zip_128(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
        let (a, b) = (cast(a), cast(b));
        let low = self.avx._mm256_permute2f128_pd::<0x20>(a, b);
        [cast(low), cast(self.avx._mm256_permute2f128_pd::<0x31>(a, b))]
    }
}

#[cfg(target_arch = "x86_64")]
impl Lanes for V4 {
    #[inline(always)]
    fn zip_64(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
        [
            pick(self, a, b, [0, 8, 1, 9, 2, 10, 3, 11]),
            pick(self, a, b, [4, 12, 5, 13, 6, 14, 7, 15]),
        ]
    }

    #[inline(always)]
    fn zip_128(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
        [
            pick(self, a, b, [0, 1, 8, 9, 2, 3, 10, 11]),
            pick(self, a, b, [4, 5, 12, 13, 6, 7, 14, 15]),
        ]
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn pick(simd: V4, a: pulp::f64x8, b: pulp::f64x8, lanes: [u64; 8]) -> pulp::f64x8 {
    cast(simd.avx512f._mm512_permutex2var_pd(cast(a), cast(lanes), cast(b)))
}

/// Reads a vector from the start of `values`.
#[inline(always)]
pub(crate) fn load<V: Pod, E: Pod>(values: &[E]) -> V {
    let values = &values[..size_of::<V>() / size_of::<E>()];
    // SAFETY: the slice covers a whole `V`, for which any bits are valid.
    unsafe { values.as_ptr().cast::<V>().read_unaligned() }
}

/// Writes a vector to the start of `values`.
#[inline(always)]
pub(crate) fn store<V: Pod, E: Pod>(values: &mut [E], vector: V) {
    let values = &mut values[..size_of::<V>() / size_of::<E>()];
    // SAFETY: the slice covers a whole `V`, and any bits are valid for `E`.
    unsafe { values.as_mut_ptr().cast::<V>().write_unaligned(vector) }
}

/// The same pointer, with its origin hidden from the optimiser. That keeps it from addressing
/// every cell by base and index, which on x86 splits each multiply-add into two operations.
#[inline(always)]
pub(crate) fn opaque<E>(pointer: *mut E) -> *mut E {
    #[cfg(target_arch = "x86_64")]
    let pointer = {
        let mut address = pointer.expose_provenance();
        // SAFETY: there are no instructions.
        unsafe {
            std::arch::asm!("/* {0} */", inout(reg) address, options(nomem, nostack, preserves_flags))
        };
        std::ptr::with_exposed_provenance_mut(address)
    };
    pointer
}

/// Asks for the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<E>(address: *const E) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Asks for the cache lines of `count` elements from `start`.
#[inline(always)]
pub(crate) fn prefetch_range<E>(start: *const E, count: usize) {
    let skew = start as usize % 64;
    for line in 0..(skew + count * size_of::<E>()).div_ceil(64) {
        prefetch(start.cast::<u8>().wrapping_add(64 * line));
    }
}
