//! Everything that can go wrong, with the offending values.

/// Why a plan could not be made or a call could not finish.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The accuracy asked for is outside what the precision can give.
    #[error("epsilon is {epsilon:e}; it must be between {min:e} and {max:e} in this precision")]
    Epsilon {
        /// The accuracy asked for.
        epsilon: f64,
        /// The smallest accepted value.
        min: f64,
        /// The largest accepted value.
        max: f64,
    },
    /// A kernel width is not supported.
    #[error("width is {width}; it must be from 1 to 16")]
    Width {
        /// The width asked for.
        width: usize,
    },
    /// A crop is not supported.
    #[error("crop is {}; it must be above 0 and at most 0.45", number(*crop))]
    Crop {
        /// The crop asked for.
        crop: f64,
    },
    /// Some other argument has a value that cannot be used.
    #[error("{name} is {}; {remedy}", number(*value))]
    Invalid {
        /// The argument, with an index if it is an array.
        name: String,
        /// Its value.
        value: f64,
        /// What would be accepted.
        remedy: &'static str,
    },
    /// A slice does not have the length that the plan implies.
    #[error("{name} has {actual} elements; it must have {expected}")]
    Length {
        /// The argument.
        name: &'static str,
        /// The length that the plan implies.
        expected: usize,
        /// The length given.
        actual: usize,
    },
    /// A value that would affect the result is NaN or infinite.
    #[error(
        "{name}[{}, {}]{} is not finite; {}",
        index[0], index[1], in_block(*block),
        if *name == "image" { "replace it" } else { "flag the sample or give it zero weight" }
    )]
    NotFinite {
        /// The argument: `uvw`, `vis`, `weights` or `image`.
        name: &'static str,
        /// The block that holds it; 0 for an image.
        block: usize,
        /// Its row and column.
        index: [usize; 2],
    },
    /// Finite input gave a sum too large for the precision.
    #[error("the values in {name} are so large that their sum overflows; scale them down")]
    Overflow {
        /// The argument.
        name: &'static str,
    },
    /// The w range and the field of view need an absurd number of layers.
    #[error(
        "this needs {} w layers, as |w| reaches {w_max:.3e} wavelengths, and the limit is \
         {limit}; check that uvw is in metres, freq in Hz and the pixel size in radians",
        number(layers.ceil())
    )]
    TooManyLayers {
        /// How many layers would be needed.
        layers: f64,
        /// How many are allowed.
        limit: usize,
        /// The largest |w|, in wavelengths.
        w_max: f64,
    },
    /// The work does not fit in memory.
    #[error("this needs {} of memory, but {} is {source_of_limit}", size(*needed, f64::ceil), size(*limit, f64::floor))]
    Memory {
        /// The bytes needed.
        needed: f64,
        /// The bytes that may be used.
        limit: f64,
        /// Where the limit comes from, and the remedy.
        source_of_limit: &'static str,
    },
    /// The environment variable `WSRS_SIMD` names no known level.
    #[error("WSRS_SIMD is {name:?}; use avx512, avx2, neon or portable, or unset it")]
    SimdLevel {
        /// Its value.
        name: String,
    },
    /// A [`Job`](crate::Job) was asked for a stage other than the one that is due.
    #[error("cannot {attempted} now; do the stage that next_stage() returned, once and in full")]
    OutOfOrder {
        /// What was asked for.
        attempted: &'static str,
    },
    /// The progress callback asked to stop. The plan is still usable.
    #[error("cancelled by the progress callback")]
    Cancelled,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// The `source_of_limit` where the caller set the limit.
pub(crate) const MAX_MEMORY: &str = "max_memory; raise it";

impl Error {
    /// Whether the work does not fit in the caller's `max_memory`, as against the machine's.
    #[doc(hidden)]
    pub fn exceeds_max_memory(&self) -> bool {
        matches!(self, Self::Memory { source_of_limit: MAX_MEMORY, .. })
    }

    pub(crate) fn invalid(name: impl Into<String>, value: f64, remedy: &'static str) -> Self {
        Self::Invalid { name: name.into(), value, remedy }
    }
}

pub(crate) fn check_length(name: &'static str, actual: usize, expected: usize) -> Result<()> {
    if actual == expected { Ok(()) } else { Err(Error::Length { name, expected, actual }) }
}

pub(crate) fn in_block(block: usize) -> String {
    if block == 0 { String::new() } else { format!(" of block {block}") }
}

fn number(value: f64) -> String {
    let plain = value == 0.0 || (1e-4..1e12).contains(&value.abs());
    if plain { format!("{value}") } else { format!("{value:.3e}") }
}

fn size(bytes: f64, round: fn(f64) -> f64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    match units.into_iter().find(|(scale, _)| bytes >= *scale) {
        Some((scale, unit)) => format!("{:.1} {unit}", round(10.0 * bytes / scale) / 10.0),
        None => format!("{bytes:.0} bytes"),
    }
}
